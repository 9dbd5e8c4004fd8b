# Uses an installed libbpsafe as a CMake project does. `.ci/c` builds and runs it.
cmake_minimum_required(VERSION 3.16)
project(bpsafe_tests LANGUAGES C CXX)
set(CMAKE_C_STANDARD 99)
set(CMAKE_C_EXTENSIONS OFF)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_package(bpsafe 0.1 REQUIRED)
find_package(Threads REQUIRED)

add_executable(interface interface.cpp)
target_link_libraries(interface PRIVATE bpsafe::bpsafe Threads::Threads)

add_executable(static_pair ../examples/pair.c)
target_link_libraries(static_pair PRIVATE bpsafe::static)
