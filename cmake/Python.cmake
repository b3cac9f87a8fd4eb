# SPDX-License-Identifier: GPL-3.0-or-later
# Finds the Python that GNU Radio imports under, and where gnuradio.mmsync installs for it.

function(imports_gnuradio result candidate)
    execute_process(COMMAND ${candidate} -c "import gnuradio.gr"
                    RESULT_VARIABLE failed OUTPUT_QUIET ERROR_QUIET)
    if(failed)
        set(${result} FALSE PARENT_SCOPE)
    endif()
endfunction()

if(NOT Python_EXECUTABLE)
    find_program(on_path python3 NO_CACHE)
    foreach(candidate ${PYTHON_EXECUTABLE} ${on_path} /usr/bin/python3)
        set(usable TRUE)
        imports_gnuradio(usable ${candidate})
        if(usable)
            set(Python_EXECUTABLE ${candidate} CACHE FILEPATH "The Python to build for")
            break()
        endif()
    endforeach()
endif()
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF) # or pybind11 takes time to test for it
find_package(pybind11 CONFIG REQUIRED)
require_version(pybind11 ${pybind11_VERSION} 2.9 "pip install pybind11, and give -Dpybind11_DIR")
if(Python_VERSION VERSION_GREATER_EQUAL 3.11)
    require_version("For Python 3.11, pybind11" ${pybind11_VERSION} 2.9.2 "pip install pybind11")
endif()
execute_process(COMMAND ${Python_EXECUTABLE} -c "import numpy; print(numpy.__version__, end='')"
                OUTPUT_VARIABLE numpy_version ERROR_QUIET)
if(numpy_version VERSION_GREATER_EQUAL 2)
    require_version("For NumPy 2, pybind11" ${pybind11_VERSION} 2.12 "pip install pybind11")
endif()

# These are needed only to run, so an old or missing one does not stop the build.
if(NOT SKBUILD)
    foreach(floor numpy:1.21 scipy:1.8 matplotlib:3.5)
        string(REPLACE ":" ";" floor ${floor})
        list(GET floor 0 package)
        list(GET floor 1 oldest)
        execute_process(
            COMMAND ${Python_EXECUTABLE} -c "import ${package}; print(${package}.__version__, end='')"
            OUTPUT_VARIABLE found ERROR_QUIET)
        if(NOT found OR found VERSION_LESS oldest)
            message(WARNING "gr-mmsync is tested with ${package} ${oldest} and later, but "
                            "${Python_EXECUTABLE} has '${found}'")
        endif()
    endforeach()
endif()

if(SKBUILD)
    set(GR_PYTHON_DIR .)
elseif(NOT GR_PYTHON_DIR)
    # A folder that this Python already searches under the prefix, or else the usual one.
    execute_process(
        COMMAND ${Python_EXECUTABLE} -c [[
import os, site, sys
below = [os.path.relpath(folder, sys.argv[1]) for folder in site.getsitepackages()]
usual = "lib/python%d.%d/site-packages" % sys.version_info[:2]
print(next((folder for folder in below if folder.startswith("lib")), usual), end="")
]] ${CMAKE_INSTALL_PREFIX}
        OUTPUT_VARIABLE GR_PYTHON_DIR COMMAND_ERROR_IS_FATAL ANY)
endif()
