cmake_minimum_required(VERSION 3.26...3.30)
project(mipaffine LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module OPTIONAL_COMPONENTS ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(SOURCES mipaffine/sampling/cpp)

# A top-level module, so that it is found even when a checkout shadows the installed package.
nanobind_add_module(_mipaffine_native STABLE_ABI ${SOURCES}/module.cpp ${SOURCES}/parallel.cpp)
target_link_libraries(_mipaffine_native PRIVATE Threads::Threads)

# The same loops are built once per instruction set; module.cpp picks one at run time.
function(add_loops name)
  add_library(loops_${name} OBJECT ${SOURCES}/loops.cpp)
  set_target_properties(loops_${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_compile_features(loops_${name} PRIVATE cxx_std_17)
  target_compile_definitions(loops_${name} PRIVATE LOOPS_NAME=${name}_loops)
  # No contraction: the span solver and the vector loops must compute the very same coordinates.
  target_compile_options(loops_${name} PRIVATE -O3 -ffp-contract=off -fno-trapping-math -Wall -Wextra ${ARGN})
  target_link_libraries(_mipaffine_native PRIVATE loops_${name})
endfunction()

add_loops(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_loops(avx2 -mavx2 -mfma)
  target_compile_definitions(_mipaffine_native PRIVATE HAVE_AVX2_LOOPS)
endif()

install(TARGETS _mipaffine_native LIBRARY DESTINATION .)
