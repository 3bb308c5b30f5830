# cmake -B build -DCMAKE_PREFIX_PATH=FOLDER_OF_ONNXRUNTIME && cmake --build build
cmake_minimum_required(VERSION 3.18)
project(classify CXX)
set(CMAKE_CXX_STANDARD 17)

# Microsoft's archives and the distributions' packages keep the headers in different places.
find_path(ONNXRUNTIME_INCLUDE onnxruntime_cxx_api.h
    PATH_SUFFIXES onnxruntime onnxruntime/core/session REQUIRED)
find_library(ONNXRUNTIME_LIBRARY onnxruntime REQUIRED)
find_package(GDAL REQUIRED)

add_executable(classify classify.cpp)
target_include_directories(classify PRIVATE ${ONNXRUNTIME_INCLUDE})
target_link_libraries(classify PRIVATE ${ONNXRUNTIME_LIBRARY} GDAL::GDAL)

# Libraries from conda bring a newer libstdc++ than the compiler's, which lies beside them.
get_filename_component(ONNXRUNTIME_FOLDER ${ONNXRUNTIME_LIBRARY} DIRECTORY)
target_link_directories(classify PRIVATE ${ONNXRUNTIME_FOLDER})
