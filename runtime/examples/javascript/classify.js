// Classifies images with the file that `rsedge package BUNDLE --for onnx -o model.onnx` writes.
//
//     npm install && node classify.js model.onnx IMAGE...
//
// It prints a line of JSON for each. In a browser, onnxruntime-web runs the same file.

import { readFile } from "node:fs/promises";
import { fromFile } from "geotiff";
import protobuf from "protobufjs";
import sharp from "sharp";

process.env.ORT_DISABLE_TELEMETRY ??= "1";
const { InferenceSession, Tensor } = await import("onnxruntime-node");

// ONNX Runtime's JavaScript API doesn't give a model's metadata, which is field 14 of the file.
function metadataOf(model) {
  const { root } = protobuf.parse(`
    message Entry { optional string key = 1; optional string value = 2; }
    message Model { repeated Entry entries = 14; }`);
  const { entries } = root.lookupType("Model").decode(model);
  return Object.fromEntries(entries.map(({ key, value }) => [key, JSON.parse(value)]));
}

async function readTiff(path, read) {
  const file = await fromFile(path);
  try {
    return await read(await file.getImage());
  } finally {
    await file.close();
  }
}

// Upright RGB. Eight bits can't mark a gap, so those get the mean of the other pixels, as in rsedge.
async function decodePicture(path) {
  const file = sharp(path, { ignoreIcc: true });
  const { depth, format, space } = await file.metadata();
  if (depth !== "uchar" || space === "cmyk") throw new Error("The model takes RGB or grey, with 8 bits a band.");
  const nodata = format === "tiff" ? await readTiff(path, (image) => image.getGDALNoData()) : null;
  const upright = file.rotate().toColourspace("srgb").ensureAlpha();
  const { data, info } = await upright.raw().toBuffer({ resolveWithObject: true });
  if (info.channels !== 4) throw new Error("The model takes RGB or grey.");

  const isGap = (i) => !data[i + 3] || (data[i] === nodata && data[i + 1] === nodata && data[i + 2] === nodata);
  const sums = [0, 0, 0];
  let count = 0;
  for (let i = 0; i < data.length; i += 4) {
    if (isGap(i)) continue;
    for (let b = 0; b < 3; b++) sums[b] += data[i + b];
    count++;
  }
  if (!count) throw new Error("It holds no data.");
  const rgb = new Uint8Array(info.height * info.width * 3);
  for (let i = 0, k = 0; i < data.length; i += 4) {
    for (let b = 0; b < 3; b++) rgb[k++] = isGap(i) ? sums[b] / count : data[i + b];
  }
  return new Tensor("uint8", rgb, [info.height, info.width, 3]);
}

// All the bands of a GeoTIFF, with NaN where it says that it has no data.
async function decodeBands(image, type) {
  const nodata = Math.fround(image.getGDALNoData() ?? NaN);
  const stored = Float32Array.from(await image.readRasters({ interleave: true }));
  const values = stored.map((x) => (x === nodata ? NaN : x));
  const shape = [image.getHeight(), image.getWidth(), image.getSamplesPerPixel()];
  if (type === "float32") return new Tensor(type, values, shape);
  if (values.every((x) => x >= 0 && x <= 255)) return new Tensor(type, Uint8Array.from(values), shape);
  throw new Error("It has gaps, or values that don't fit the model's 8 bits.");
}

const [modelPath, ...paths] = process.argv.slice(2);
if (!paths.length) throw new Error("Usage: node classify.js MODEL.onnx IMAGE...");
const model = await readFile(modelPath);
const { classes, preprocessing } = metadataOf(model);
const session = await InferenceSession.create(model, { logSeverityLevel: 4 });
const [{ type, shape }] = session.inputMetadata;
if (!classes || shape.length !== 3) throw new Error("This is not a file from `rsedge package --for onnx`.");
if (preprocessing.scaled) throw new Error("This example doesn't apply a file's scale.");

for (const path of paths) {
  try {
    const image = await (preprocessing.bands ? readTiff(path, (x) => decodeBands(x, type)) : decodePicture(path));
    const { label, confidence, unknown, keep, labels } = await session.run({ image });
    const row = {
      path,
      label: classes[label.data[0]],
      confidence: confidence.data[0],
      unknown: unknown && Boolean(unknown.data[0]),
      keep: keep && Boolean(keep.data[0]),
      labels: labels && classes.filter((_, index) => labels.data[index]),
    };
    console.log(JSON.stringify(row));
  } catch (error) {
    console.log(JSON.stringify({ path, error: error.message }));
    process.exitCode = 1;
  }
}
