# The module is built against this machine's Python headers. That shows that the source suits Clang, libc++ and Mach-O;
# it does not make a wheel to give to anyone.
set(CMAKE_SYSTEM_NAME Darwin)
set(CMAKE_SYSTEM_PROCESSOR arm64)
set(CMAKE_CXX_COMPILER ${CMAKE_CURRENT_LIST_DIR}/zig-c++)
set(CMAKE_AR llvm-ar-19)
set(CMAKE_RANLIB llvm-ranlib-19)
set(CMAKE_STRIP llvm-strip-19)
set(CMAKE_INSTALL_NAME_TOOL llvm-install-name-tool-19)

set(SKBUILD_SABI_COMPONENT "")
set(SKBUILD_SOABI cpython-311-darwin)
