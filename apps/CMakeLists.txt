# SPDX-License-Identifier: GPL-3.0-or-later
# The command finds its package relative to itself, so `cmake --install --prefix` works too.
cmake_path(ABSOLUTE_PATH GR_PYTHON_DIR BASE_DIRECTORY ${CMAKE_INSTALL_PREFIX}
           OUTPUT_VARIABLE python_dir)
file(RELATIVE_PATH bin_to_python ${CMAKE_INSTALL_FULL_BINDIR} ${python_dir})
configure_file(mmsync.in mmsync @ONLY)
install(PROGRAMS ${CMAKE_CURRENT_BINARY_DIR}/mmsync TYPE BIN)
