# SPDX-License-Identifier: GPL-3.0-or-later
set(package ${GR_PYTHON_DIR}/gnuradio/mmsync)

# The build tree holds an importable gnuradio.mmsync: the extensions, beside links to the sources.
set(staged ${CMAKE_CURRENT_BINARY_DIR}/gnuradio/mmsync)
file(MAKE_DIRECTORY ${staged})
foreach(entry __init__.py __main__.py blocks cli display dsp io receiver sim)
    file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/mmsync/${entry} ${staged}/${entry} SYMBOLIC)
endforeach()

# pybind11 is slow to compile, so an extension's files compile as one, and as a target of their
# own, which make starts without waiting for the library.
function(add_extension name)
    add_library(${name}-objects OBJECT ${ARGN})
    target_link_libraries(${name}-objects PRIVATE pybind11::module)
    set_target_properties(${name}-objects PROPERTIES UNITY_BUILD ON CXX_VISIBILITY_PRESET hidden)
    pybind11_add_module(_${name} NO_EXTRAS $<TARGET_OBJECTS:${name}-objects>)
    set_target_properties(_${name} PROPERTIES
        LIBRARY_OUTPUT_DIRECTORY ${staged} INSTALL_RPATH_USE_LINK_PATH ON)
    install(TARGETS _${name} DESTINATION ${package})
endfunction()

add_extension(kernels
    mmsync/bindings/kernels.cc mmsync/bindings/stacks.cc mmsync/bindings/estimation.cc
    mmsync/bindings/payload.cc)
target_include_directories(kernels-objects PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(_kernels PRIVATE gnuradio-mmsync)

if(MMSYNC_BLOCKS)
    pkg_check_modules(GNURADIO IMPORTED_TARGET gnuradio-runtime spdlog)
endif()
if(MMSYNC_BLOCKS AND GNURADIO_FOUND)
    require_version("GNU Radio" ${GNURADIO_gnuradio-runtime_VERSION} 3.10
                    "upgrade it, or build the library alone with -DMMSYNC_BLOCKS=OFF")
    find_library(BOOST_THREAD boost_thread HINTS ${GNURADIO_LIBRARY_DIRS} REQUIRED)
    add_extension(scheduler mmsync/bindings/scheduler.cc)
    target_compile_options(scheduler-objects PRIVATE -O1) # its time is spent in GNU Radio's code
    target_link_libraries(scheduler-objects PRIVATE PkgConfig::GNURADIO)
    target_link_libraries(_scheduler PRIVATE PkgConfig::GNURADIO ${BOOST_THREAD})
else()
    message(STATUS "Building the library alone: the blocks need GNU Radio 3.10 and its headers")
endif()

install(DIRECTORY mmsync/ DESTINATION ${package}
    FILES_MATCHING PATTERN *.py PATTERN *.pyi PATTERN py.typed
    PATTERN bindings EXCLUDE PATTERN __pycache__ EXCLUDE)

file(GLOB_RECURSE tests CONFIGURE_DEPENDS qa/qa_*.py)
foreach(test ${tests})
    cmake_path(GET test STEM name)
    add_test(NAME ${name} COMMAND ${Python_EXECUTABLE} -m pytest -q ${test}
             WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
    set_tests_properties(${name} PROPERTIES ENVIRONMENT PYTHONPATH=${CMAKE_CURRENT_BINARY_DIR})
endforeach()
