cmake_minimum_required(VERSION 3.26...3.30)

# Visual Studio has two compilers, and only its Clang has the vector extensions that the engine is written in.
if(CMAKE_GENERATOR MATCHES "^Visual Studio" AND NOT CMAKE_GENERATOR_TOOLSET)
  message(STATUS "The engine needs the component 'C++ Clang tools for Windows' of Visual Studio")
  set(CMAKE_GENERATOR_TOOLSET ClangCL)
endif()

project(mipaffine LANGUAGES CXX)

# After any error here, pyproject.toml lets the install go on without the engine.
if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "MSVC cannot build the engine. Add 'C++ Clang tools for Windows' in the Visual Studio Installer, "
                      "and set CXX to clang-cl.")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module OPTIONAL_COMPONENTS ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
include(CheckCXXSymbolExists)

set(SOURCES mipaffine/sampling/cpp)

# Python for Windows comes with no C++ runtime, so the module carries its own.
set(CMAKE_MSVC_RUNTIME_LIBRARY MultiThreaded)
if(MINGW)
  add_link_options(-static -pthread)
endif()

# Older Pythons' headers define this for MSVC alone, and without it take sizes for 32 bits.
if(MINGW AND CMAKE_SIZEOF_VOID_P EQUAL 8)
  add_compile_definitions(MS_WIN64=)
endif()

# A top-level module, so that it is found even when a checkout shadows the installed package.
nanobind_add_module(_mipaffine_native STABLE_ABI ${SOURCES}/module.cpp ${SOURCES}/parallel.cpp)
target_link_libraries(_mipaffine_native PRIVATE Threads::Threads)

# The same loops are built once per instruction set; module.cpp picks one at run time.
function(add_loops name)
  # No contraction: the span solver and the vector loops must compute the very same coordinates.
  set(options -O3 -ffp-contract=off -fno-trapping-math -Wall -Wextra ${ARGN})
  if(CMAKE_CXX_COMPILER_FRONTEND_VARIANT STREQUAL "MSVC")
    list(TRANSFORM options PREPEND /clang:) # clang-cl would ignore some, and misread others
  endif()

  add_library(loops_${name} OBJECT ${SOURCES}/loops.cpp)
  set_target_properties(loops_${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_compile_features(loops_${name} PRIVATE cxx_std_17)
  target_compile_definitions(loops_${name} PRIVATE LOOPS_NAME=${name}_loops)
  target_compile_options(loops_${name} PRIVATE ${options})
  target_link_libraries(_mipaffine_native PRIVATE loops_${name})
endfunction()

add_loops(baseline)

# Ask the compiler, since on Windows and macOS CMAKE_SYSTEM_PROCESSOR names the machine that builds.
check_cxx_symbol_exists(__x86_64__ "" TARGETS_X86_64)
if(WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  message(STATUS "No AVX2 loops: on Windows, GCC does not align the stack for them (GCC bug 54412). Clang does.")
elseif(TARGETS_X86_64)
  add_loops(avx2 -mavx2 -mfma)
  target_compile_definitions(_mipaffine_native PRIVATE HAVE_AVX2_LOOPS)
endif()

# To CMake a module is a LIBRARY everywhere, a .pyd too.
install(TARGETS _mipaffine_native LIBRARY DESTINATION .)
