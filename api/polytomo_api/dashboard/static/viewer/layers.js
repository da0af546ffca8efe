// What a pane shows: the picture, and perhaps a material over it. Each layer is read, and then turned into pixels.

import { stored } from "./window.js";

const OVERLAY_COLOUR = [255, 140, 40];
const OVERLAY_OPACITY = 0.85;

/** The images and channels that the state asks of this job. */
export function wantedLayers(state, study) {
  const [picture, { maps }] = [state.shownIn(study), study];
  const material = maps?.channelNames.indexOf(state.overlaid) ?? -1;
  const overlay = material < 0 ? [] : [{ image: maps, channels: [material], overlay: true }];
  return picture ? [picture, ...overlay] : [];
}

/** Says which level and voxels of the layer the camera sees. With `coarse`, those of the smallest level. */
export function frame(layer, camera, coarse) {
  const { image } = layer;
  const pixelMm = 1 / (camera.scale * devicePixelRatio);
  const level = coarse ? image.levels.at(-1) : image.levelFor(camera.box, [camera.rows, camera.columns], pixelMm);
  return { ...layer, level, voxels: level.voxelsIn(camera.box) };
}

export async function read(layer, signal) {
  const planes = await Promise.all(layer.channels.map((channel) => layer.level.values(channel, layer.voxels, signal)));
  return { ...layer, planes };
}

/** Draws a layer that has been read. Its pixels are kept until the window changes. */
export function drawLayer(context, layer, camera, state) {
  const { level, voxels, planes } = layer;
  const ranges = layer.overlay ? state.overlayTop && [[0, state.overlayTop]] : storedRanges(layer, state);
  if (!planes[0].length || !ranges) return;
  const [height, width] = [camera.rows, camera.columns].map((axis) => voxels[axis][1] - voxels[axis][0]);
  if (layer.painted !== `${ranges}`) {
    layer.painted = `${ranges}`;
    layer.canvas = new OffscreenCanvas(width, height);
    const pixels = layer.overlay ? tinted(planes[0], ranges[0][1]) : windowed(planes, ranges);
    layer.canvas.getContext("2d").putImageData(new ImageData(pixels, width, height), 0, 0);
  }
  context.save();
  context.translate(...camera.toScreen(voxels.map(([start], axis) => level.mm(axis, start - 0.5))));
  context.scale(level.voxel[camera.columns] * camera.scale, level.voxel[camera.rows] * camera.down);
  context.drawImage(layer.canvas, 0, 0);
  context.restore();
}

/** The state's ranges as stored values. Null while they are unknown, or meant for a layer that is yet to be read. */
function storedRanges({ image, channels }, { ranges, unit }) {
  if (ranges?.length !== channels.length) return null;
  return channels.map((channel, index) =>
    ranges[index].map((end) => stored(end, unit === "HU" && image.water?.[channel])),
  );
}

function windowed(planes, ranges) {
  const pixels = new Uint8ClampedArray(4 * planes[0].length).fill(255);
  for (let colour = 0; colour < 3; colour++) {
    const [plane, [low, high]] = [planes[colour % planes.length], ranges[colour % planes.length]];
    const gain = 255 / (high - low);
    for (let index = 0; index < plane.length; index++) pixels[4 * index + colour] = (plane[index] - low) * gain;
  }
  return pixels;
}

function tinted(plane, high) {
  const pixels = new Uint8ClampedArray(4 * plane.length);
  for (let index = 0; index < plane.length; index++) {
    pixels.set(OVERLAY_COLOUR, 4 * index);
    pixels[4 * index + 3] = 255 * OVERLAY_OPACITY * Math.min(plane[index] / high, 1);
  }
  return pixels;
}
