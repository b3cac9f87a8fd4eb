# SPDX-License-Identifier: GPL-3.0-or-later
pkg_check_modules(HIGHWAY REQUIRED IMPORTED_TARGET libhwy)
require_version(Highway ${HIGHWAY_VERSION} 1.0.3
                "build a newer one from source, and put its libhwy.pc on PKG_CONFIG_PATH")
pkg_check_modules(FFTW REQUIRED IMPORTED_TARGET fftw3f)
find_library(FFTW_THREADS fftw3f_threads HINTS ${FFTW_LIBRARY_DIRS} REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS */*.cc)
add_library(gnuradio-mmsync STATIC ${sources})
# Short files compile faster as one. Highway reads a SIMD file again for each instruction set, so
# those can join only if there is just one.
set_target_properties(gnuradio-mmsync PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
foreach(source ${sources})
    file(STRINGS ${source} is_simd REGEX "hwy/foreach_target")
    if(NOT is_simd)
        set_source_files_properties(${source} PROPERTIES UNITY_GROUP plain)
    elseif(MMSYNC_INSTRUCTION_SET)
        set_source_files_properties(${source} PROPERTIES UNITY_GROUP simd)
    endif()
endforeach()
# Otherwise every call between its functions goes through the linker's table, and none is inlined.
set_target_properties(gnuradio-mmsync PROPERTIES CXX_VISIBILITY_PRESET hidden)
target_include_directories(gnuradio-mmsync PUBLIC ${PROJECT_SOURCE_DIR}/include PRIVATE .)
target_link_libraries(gnuradio-mmsync PRIVATE
    PkgConfig::HIGHWAY ${FFTW_THREADS} PkgConfig::FFTW Threads::Threads)
target_compile_options(gnuradio-mmsync PRIVATE
    -fno-math-errno -Wno-psabi $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range>)

# Left out: vectors of unknown size (the kernels keep them in structs), and near-duplicates.
set(left_out SSE4 AVX3_DL AVX3_ZEN4 AVX3_SPR SVE SVE2 SVE_256 SVE2_128 RVV)
if(HIGHWAY_VERSION VERSION_LESS 1.1)
    list(REMOVE_ITEM left_out AVX3_ZEN4 AVX3_SPR)
endif()
list(TRANSFORM left_out PREPEND HWY_)
list(JOIN left_out "|" left_out)
file(CONFIGURE OUTPUT targets.h CONTENT "#define HWY_DISABLED_TARGETS (${left_out})\n")
target_compile_options(gnuradio-mmsync PRIVATE -include ${CMAKE_CURRENT_BINARY_DIR}/targets.h)
if(MMSYNC_INSTRUCTION_SET)
    target_compile_definitions(gnuradio-mmsync PRIVATE
        HWY_COMPILE_ONLY_STATIC HWY_BASELINE_TARGETS=HWY_${MMSYNC_INSTRUCTION_SET})
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
    # All have NEON. Highway 1.0's run-time choice also asks for AES, which a Raspberry Pi 4 lacks.
    target_compile_definitions(gnuradio-mmsync PRIVATE
        HWY_COMPILE_ONLY_STATIC TOOLCHAIN_MISS_SYS_AUXV_H)
endif()

if(NOT SKBUILD)
    install(TARGETS gnuradio-mmsync)
    install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/ TYPE INCLUDE)
endif()
