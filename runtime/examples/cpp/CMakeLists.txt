# cmake -B build -DOpenVINO_DIR=SITE_PACKAGES/openvino/cmake && cmake --build build
cmake_minimum_required(VERSION 3.16)
project(classify CXX)
set(CMAKE_CXX_STANDARD 17)

find_package(OpenVINO REQUIRED COMPONENTS Runtime)
add_executable(classify classify.cpp)
target_link_libraries(classify PRIVATE openvino::runtime)
