cmake_minimum_required(VERSION 3.18)
project(streamer LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
add_compile_options(-Wall)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(STORE streamer/store/native)
nanobind_add_module(store NOMINSIZE ${STORE}/module.cpp)
target_include_directories(store PRIVATE streamer)
set_target_properties(store PROPERTIES OUTPUT_NAME _native LIBRARY_OUTPUT_DIRECTORY store)
install(TARGETS store LIBRARY DESTINATION streamer/store)

# Each instruction set is one source file with its own flags; the module picks one at run time.
set(CPU streamer/engine/cpu/native)
set(INSTRUCTION_SETS ${CPU}/portable.cpp)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND INSTRUCTION_SETS ${CPU}/avx2.cpp ${CPU}/avx512.cpp)
  set_source_files_properties(${CPU}/avx2.cpp PROPERTIES COMPILE_OPTIONS "-mavx2;-mfma;-mf16c")
  set_source_files_properties(${CPU}/avx512.cpp PROPERTIES COMPILE_OPTIONS "-mavx512f;-mfma")
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  list(APPEND INSTRUCTION_SETS ${CPU}/neon.cpp)
endif()
nanobind_add_module(cpu NOMINSIZE ${CPU}/module.cpp ${INSTRUCTION_SETS})
target_include_directories(cpu PRIVATE streamer)
target_compile_options(cpu PRIVATE -fno-math-errno -fno-trapping-math)
target_link_libraries(cpu PRIVATE Threads::Threads)
set_target_properties(cpu PROPERTIES OUTPUT_NAME _native LIBRARY_OUTPUT_DIRECTORY cpu)
install(TARGETS cpu LIBRARY DESTINATION streamer/engine/cpu)

# The CUDA kernels ship as source, with the headers they share. CuPy compiles them on first use.
install(DIRECTORY gpu/ DESTINATION streamer/gpu)
install(FILES streamer/ratings.h streamer/engine/rule.h DESTINATION streamer/gpu)
