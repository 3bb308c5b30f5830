// Classifies images with the file that `rsedge package BUNDLE --for onnx -o model.onnx` writes.
//
//     classify model.onnx IMAGE...
//
// It prints a line of JSON for each. GDAL only decodes: any height x width x bands buffer will do.

#include <cmath>
#include <cstdlib>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

#include <cpl_json.h>
#include <gdal_priv.h>
#include <onnxruntime_cxx_api.h>

// Upright, and with the bands of each pixel side by side.
struct Image {
    int64_t height, width, bands;
    std::vector<float> values;
    std::vector<uint8_t> has_data;
};

Image decode(const char* path, int bands, bool is_picture) {
    GDALDatasetUniquePtr file(GDALDataset::Open(path, GDAL_OF_RASTER | GDAL_OF_VERBOSE_ERROR));
    if (!file || !file->GetRasterCount()) throw std::runtime_error(CPLGetLastErrorMsg());
    const int count = file->GetRasterCount();
    GDALRasterBand* first = file->GetRasterBand(1);
    const bool is_grey = is_picture && count <= 2 && first->GetColorInterpretation() == GCI_GrayIndex;
    const bool is_rgb = is_picture && count >= 3 && first->GetColorInterpretation() == GCI_RedBand;
    const bool has_8_bits = first->GetRasterDataType() == GDT_Byte && !first->GetMetadataItem("NBITS", "IMAGE_STRUCTURE");
    if (is_picture && !(has_8_bits && (is_grey || is_rgb)))
        throw std::runtime_error("The model takes RGB or grey, with 8 bits a band.");
    if (!is_picture && count != bands) throw std::runtime_error("The model takes " + std::to_string(bands) + " bands.");

    // A camera stores a photo as its sensor lay, and says in a tag how to turn it. GDAL gives only a JPEG's.
    const char* tag = file->GetMetadataItem("EXIF_Orientation");
    const int turn = tag ? std::atoi(tag) : 1;
    const bool swaps = turn >= 5 && turn <= 8;
    const bool flips_x = turn == 2 || turn == 3 || turn == 7 || turn == 8;
    const bool flips_y = turn == 3 || turn == 4 || turn == 6 || turn == 7;

    const int width = file->GetRasterXSize(), height = file->GetRasterYSize();
    const size_t pixels = size_t(width) * height;
    Image image{swaps ? width : height, swaps ? height : width, bands};
    image.values.resize(pixels * bands);
    image.has_data.resize(pixels * bands);
    const GSpacing right = swaps ? height * bands : bands, down = swaps ? bands : GSpacing(width) * bands;
    const size_t corner = flips_x * (width - 1) * right + flips_y * (height - 1) * down;
    const auto read = [&](GDALRasterBand* band, auto* target, GDALDataType type) {
        const GSpacing size = sizeof *target;
        if (band->RasterIO(GF_Read, 0, 0, width, height, target, width, height, type,
                           (flips_x ? -right : right) * size, (flips_y ? -down : down) * size, nullptr))
            throw std::runtime_error(CPLGetLastErrorMsg());
    };
    for (int b = 0; b < bands; ++b) {
        GDALRasterBand* band = is_grey ? first : file->GetRasterBand(b + 1);
        read(band, &image.values[corner + b], GDT_Float32);
        read(band->GetMaskBand(), &image.has_data[corner + b], GDT_Byte);
    }
    return image;
}

// Eight bits can't mark a gap, so a picture's get the mean of its other pixels, as in rsedge.
void fill_gaps(Image& picture) {
    std::vector<size_t> gaps;
    double sums[3] = {};
    for (size_t i = 0; i < picture.values.size(); i += 3) {
        if (!picture.has_data[i] && !picture.has_data[i + 1] && !picture.has_data[i + 2]) gaps.push_back(i);
        else for (int b = 0; b < 3; ++b) sums[b] += picture.values[i + b];
    }
    const size_t others = picture.values.size() / 3 - gaps.size();
    if (!others) throw std::runtime_error("It holds no data.");
    for (size_t i : gaps)
        for (int b = 0; b < 3; ++b) picture.values[i + b] = std::floor(sums[b] / others);
    picture.has_data.assign(picture.values.size(), 1);
}

Ort::Value to_tensor(const Image& image, ONNXTensorElementDataType type) {
    const int64_t shape[] = {image.height, image.width, image.bands};
    auto tensor = Ort::Value::CreateTensor(Ort::AllocatorWithDefaultOptions(), shape, 3, type);
    void* target = tensor.GetTensorMutableRawData();
    for (size_t i = 0; i < image.values.size(); ++i) {
        const float value = image.has_data[i] ? image.values[i] : NAN;
        if (type == ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT) static_cast<float*>(target)[i] = value;
        else if (value >= 0 && value <= 255) static_cast<uint8_t*>(target)[i] = uint8_t(value);
        else throw std::runtime_error("It has gaps, or values that don't fit the model's 8 bits.");
    }
    return tensor;
}

CPLJSONObject metadata(const Ort::Session& session, const char* key) {
    auto text = session.GetModelMetadata().LookupCustomMetadataMapAllocated(key, Ort::AllocatorWithDefaultOptions());
    CPLJSONDocument document;
    if (!text || !document.LoadMemory(std::string(text.get())))
        throw std::runtime_error("This is not a file from `rsedge package --for onnx`.");
    return document.GetRoot();
}

int main(int argc, char** argv) try {
    if (argc < 3) throw std::runtime_error("Usage: classify MODEL.onnx IMAGE...");
    GDALAllRegister();
    CPLSetErrorHandler(CPLQuietErrorHandler);
    CPLSetConfigOption("GDAL_ERROR_ON_LIBJPEG_WARNING", "YES");  // or half a JPEG would get an answer

    setenv("ORT_DISABLE_TELEMETRY", "1", 0);
    Ort::Env environment(ORT_LOGGING_LEVEL_FATAL);
    Ort::Session session(environment, argv[1], Ort::SessionOptions());
    const auto input_type = session.GetInputTypeInfo(0);
    const auto input = input_type.GetTensorTypeAndShapeInfo();
    const auto classes = metadata(session, "classes").ToArray();
    const auto preprocessing = metadata(session, "preprocessing");
    if (input.GetShape().size() != 3) throw std::runtime_error("This is not a file from `rsedge package --for onnx`.");
    if (preprocessing.GetBool("scaled")) throw std::runtime_error("This example doesn't apply a file's scale.");
    const bool is_picture = !preprocessing["bands"].IsValid();

    const char* input_name = "image";
    std::vector<std::string> names;
    for (size_t k = 0; k < session.GetOutputCount(); ++k)
        names.push_back(session.GetOutputNameAllocated(k, Ort::AllocatorWithDefaultOptions()).get());
    std::vector<const char*> output_names;
    for (const auto& name : names) output_names.push_back(name.c_str());

    int status = 0;
    for (int i = 2; i < argc; ++i) {
        CPLJSONObject row;
        row.Add("path", argv[i]);
        try {
            Image image = decode(argv[i], input.GetShape()[2], is_picture);
            if (is_picture) fill_gaps(image);
            const auto tensor = to_tensor(image, input.GetElementType());
            auto outputs = session.Run({}, &input_name, &tensor, 1, output_names.data(), names.size());
            for (size_t k = 0; k < names.size(); ++k) {
                const auto& name = names[k];
                if (name == "label") row.Add(name, classes[int(*outputs[k].GetTensorData<int64_t>())].ToString());
                if (name == "confidence") row.Add(name, *outputs[k].GetTensorData<float>());
                if (name == "unknown" || name == "keep") row.Add(name, *outputs[k].GetTensorData<bool>());
                if (name == "labels") {
                    CPLJSONArray labels;
                    for (int c = 0; c < classes.Size(); ++c)
                        if (outputs[k].GetTensorData<bool>()[c]) labels.Add(classes[c].ToString());
                    row.Add(name, labels);
                }
            }
        } catch (const std::exception& error) {
            row.Add("error", error.what());
            status = 1;
        }
        std::cout << row.Format(CPLJSONObject::PrettyFormat::Plain) << '\n';
    }
    return status;
} catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
}
