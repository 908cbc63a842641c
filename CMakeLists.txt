cmake_minimum_required(VERSION 3.20...4.0)
project(thiele LANGUAGES CXX)

option(THIELE_WERROR "Treat compiler warnings as errors" OFF)
option(THIELE_REPLAY "Build the driver in cpp/replay, which needs no Python, and not the module" OFF)
set(THIELE_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Link-time optimisation could move code between instruction sets.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)
# Python for Windows does not come with Microsoft's C++ library, so the module carries its own.
set(CMAKE_MSVC_RUNTIME_LIBRARY "MultiThreaded$<$<CONFIG:Debug>:Debug>")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "thiele needs the vector extensions of GCC or Clang. On Windows, install "
                      "Visual Studio's Clang tools, and set CMAKE_ARGS to -TClangCL.")
endif()

find_package(Threads REQUIRED)

include_directories(cpp)
# Fused operations are written out, so that every lane rounds alike.
if(MSVC)
  # This is clang-cl. Its -Wall is Clang's -Weverything, and its /W4 is -Wall -Wextra.
  add_compile_options(/O2 /W4 /bigobj /clang:-ffp-contract=off)
else()
  add_compile_options(-O2 -Wall -Wextra -ffp-contract=off)
endif()
add_compile_options(-Wpedantic -Wshadow -Wno-psabi)
if(THIELE_WERROR)
  add_compile_options(-Werror)
endif()
if(THIELE_SANITIZE)
  add_compile_options(-fsanitize=${THIELE_SANITIZE} -fno-sanitize-recover=all -O1 -g1)
  add_link_options(-fsanitize=${THIELE_SANITIZE})
endif()

set(common
    cpp/fields/processes.cpp
    cpp/formula/tape.cpp
    cpp/linalg/elimination.cpp
    cpp/ode/recurrence_plan.cpp
    cpp/ode/rule.cpp
    cpp/ode/system.cpp
    cpp/parallel/control.cpp
    cpp/simd/dispatch.cpp
    cpp/volterra/equations.cpp)
if(THIELE_REPLAY)
  set(core replay)
  add_executable(replay cpp/replay/calls.cpp cpp/replay/main.cpp ${common})
else()
  set(core _core)
  set(PYBIND11_FINDPYTHON ON)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(
    _core
    NO_EXTRAS
    cpp/bindings/arrays.cpp
    cpp/bindings/module.cpp
    cpp/bindings/numerals.cpp
    cpp/bindings/processes.cpp
    cpp/bindings/sweeps.cpp
    cpp/bindings/system.cpp
    ${common})
  install(TARGETS _core DESTINATION thiele)
endif()
# pybind11's headers are slow to compile, so they are read once.
set_target_properties(${core} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_link_libraries(${core} PRIVATE Threads::Threads)

function(add_kernels target name)
  add_library(kernels_${target} OBJECT cpp/kernels.cpp)
  target_compile_definitions(kernels_${target} PRIVATE THIELE_TARGET=${target}
                                                       THIELE_TARGET_NAME="${name}")
  target_compile_options(kernels_${target} PRIVATE ${ARGN})
  target_link_libraries(${core} PRIVATE kernels_${target})
endfunction()

# The order matters. Of the copies of a standard-library template the linker keeps the first, which
# must be the one that asks least of the processor. Sanitized kernels take minutes each to compile,
# so such a build has only the portable ones. So has GCC's for Windows, where it does not align the
# stack for AVX, yet spills to it with aligned moves.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64"
   AND CMAKE_SIZEOF_VOID_P EQUAL 8
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64"
   AND NOT (WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
   AND NOT THIELE_SANITIZE)
  target_compile_definitions(${core} PRIVATE THIELE_X86)
  add_kernels(baseline sse2)
  add_kernels(avx2 avx2 -mavx2 -mfma)
  add_kernels(avx512 avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw)
else()
  add_kernels(baseline portable)
endif()
