set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR aarch64)
set(CMAKE_CXX_COMPILER aarch64-linux-gnu-g++)

# scikit-build-core describes the Python that runs it; these describe the target's.
set(root $ENV{MIPAFFINE_PLATFORMS_CACHE}/aarch64/root)
set(Python_EXECUTABLE ${CMAKE_CURRENT_LIST_DIR}/aarch64-python)
set(Python_INCLUDE_DIR ${root}/usr/include/python3.11)
set(CMAKE_CXX_FLAGS_INIT "-idirafter ${root}/usr/include") # for Debian's pyconfig.h
set(SKBUILD_SABI_COMPONENT "")
set(SKBUILD_SOABI cpython-311-aarch64-linux-gnu)
