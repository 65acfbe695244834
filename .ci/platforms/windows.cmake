# Clang, with MinGW's headers and libraries.
set(CMAKE_SYSTEM_NAME Windows)
set(CMAKE_CXX_COMPILER clang++-19)
set(CMAKE_CXX_COMPILER_TARGET x86_64-w64-mingw32)

# scikit-build-core describes the Python that runs it; these describe the target's.
set(python $ENV{MIPAFFINE_PLATFORMS_CACHE}/windows/python)
set(Python_EXECUTABLE ${CMAKE_CURRENT_LIST_DIR}/windows-python)
set(Python_INCLUDE_DIR ${python}/include)
set(Python_LIBRARY ${python}/libs/python313.lib)
set(Python_SABI_LIBRARY ${python}/libs/python3.lib)
set(SKBUILD_SABI_COMPONENT Development.SABIModule)
set(SKBUILD_SOABI cp313-win_amd64)
set(SKBUILD_SOSABI "")
