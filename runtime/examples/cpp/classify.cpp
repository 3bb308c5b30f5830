// Classifies pictures with one ONNX file of a bundle, and nothing else of rsedge.
//
//     classify bundle/fp32.onnx picture.ppm...
//
// Pictures are binary PPM, so that this needs no image library. Any RGB buffer will do.

#include <algorithm>
#include <cmath>
#include <fstream>
#include <iostream>
#include <string>
#include <vector>

#include <openvino/core/preprocess/pre_post_process.hpp>
#include <openvino/runtime/core.hpp>

// The strings of a JSON list. rsedge writes UTF-8, and escapes only quotes and backslashes in names.
std::vector<std::string> parse_names(const std::string& json) {
    std::vector<std::string> names;
    bool inside = false;
    for (size_t i = 0; i < json.size(); ++i) {
        if (json[i] == '"') {
            inside = !inside;
            if (inside) names.emplace_back();
        } else if (inside) {
            if (json[i] == '\\') ++i;
            names.back() += json[i];
        }
    }
    return names;
}

ov::Tensor read_ppm(const std::string& path) {
    std::ifstream file(path, std::ios::binary);
    std::string magic;
    size_t width = 0, height = 0, levels = 0;
    file >> magic >> width >> height >> levels;
    if (magic != "P6" || levels != 255) throw std::runtime_error(path + " is not an 8-bit binary PPM");
    ov::Tensor image(ov::element::u8, {1, height, width, 3});
    file.ignore().read(static_cast<char*>(image.data()), image.get_byte_size());
    if (!file) throw std::runtime_error(path + " is cut short");
    return image;
}

int main(int argc, char** argv) try {
    if (argc < 3) throw std::runtime_error("Usage: classify GRAPH.onnx PICTURE.ppm...");
    ov::Core core;
    auto model = core.read_model(argv[1]);
    const auto classes = parse_names(model->get_rt_info<std::string>("framework", "classes"));

    // An imported model may crop, take other channels, or have a sigmoid for each class.
    const auto metadata = model->get_rt_info<ov::AnyMap>("framework");
    auto text = metadata.at("preprocessing").as<std::string>();
    if (metadata.count("task")) text += metadata.at("task").as<std::string>();
    const auto has = [&](const char* part) { return text.find(part) != std::string::npos; };
    const bool stretches = !has("\"crop\":") && has("\"bilinear\"");
    const bool takes_rgb = !has("\"bands\":") && !has("\"bgr\": true") && !has("\"grey\": true");
    if (!stretches || !takes_rgb || has("multi-label"))
        throw std::runtime_error("This example only stretches RGB pictures for one label, and the model expects " + text);

    // The graph normalises by itself. All that is left to do is rsedge's resize.
    ov::preprocess::PrePostProcessor steps(model);
    steps.input().tensor().set_layout("NHWC").set_spatial_dynamic_shape();
    steps.input().preprocess().resize(ov::preprocess::ResizeAlgorithm::RESIZE_BILINEAR_PILLOW);
    auto compiled = core.compile_model(steps.build(), "CPU", ov::hint::inference_precision(ov::element::f32));
    auto request = compiled.create_infer_request();

    for (int i = 2; i < argc; ++i) {
        request.set_input_tensor(read_ppm(argv[i]));
        request.infer();
        const float* logits = request.get_tensor("logits").data<float>();
        const float* best = std::max_element(logits, logits + classes.size());
        float total = 0;
        for (size_t k = 0; k < classes.size(); ++k) total += std::exp(logits[k] - *best);
        std::cout << classes[best - logits] << '\t' << 1 / total << '\t' << argv[i] << '\n';
    }
} catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
}
