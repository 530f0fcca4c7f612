// From a job's values to pixels: fetching part of a plane, contrast, colours and colour bars.

import { query, request } from "./api.js";
import { element } from "./dom.js";
import { brief } from "./words.js";

// How far a log scale lifts faint values: it spans this many times the faintest that it shows.
const LOG_RANGE = 1000;
const MAP_STOPS = ["#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf"];

/** A tile: `values` by channel, row and column, and the `cut` that says where it lies. */
export function fetchTile(path, cut, signal) {
  async function read(response) {
    const [channels, height, width] = response.headers.get("X-Shape").split(",").map(Number);
    const values = new (cut.exact ? Float64Array : Float32Array)(await response.arrayBuffer());
    return { cut, channels, height, width, values };
  }
  return request(`${path}/values?${query(cut)}`, read, { signal });
}

const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

/** 256 colours that pass through `stops`. */
function ramp(stops) {
  const colours = stops.map(rgb);
  return Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (colours.length - 1);
    const [from, share] = [Math.min(Math.floor(place), colours.length - 2), place];
    return colours[from].map((value, k) => value + (share - from) * (colours[from + 1][k] - value));
  });
}

export const mapRamp = ramp(MAP_STOPS);
export const tintRamp = (colour) => ramp(["#000000", colour]);

const stretch = (share, log) =>
  log ? Math.log1p(LOG_RANGE * share) / Math.log1p(LOG_RANGE) : share;

/** A canvas of the tile. Each channel has a look: `{low, high, log, ramp}`. Channels add up. */
export function paint({ channels, height, width, values }, looks, canvas = element("canvas")) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const { data } = image;
  looks.slice(0, channels).forEach(({ low, high, log, ramp: colours }, channel) => {
    const first = channel * width * height;
    for (let at = 0; at < width * height; at++) {
      const value = values[first + at];
      // A sample with no data stays transparent.
      if (Number.isNaN(value)) continue;
      const share = Math.min(Math.max((value - low) / (high - low || 1), 0), 1);
      const colour = colours[Math.round(255 * stretch(share, log))];
      for (let k = 0; k < 3; k++) data[4 * at + k] += colour[k];
      data[4 * at + 3] = 255;
    }
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export function colourBar(look, title = "") {
  const values = Float32Array.from(
    { length: 128 },
    (_, at) => look.low + (at / 127) * (look.high - look.low),
  );
  const bar = paint({ channels: 1, height: 1, width: 128, values }, [look]);
  return element(
    "div",
    { className: "bar" },
    title,
    element("span", {}, brief(look.low)),
    bar,
    element("span", {}, brief(look.high)),
  );
}
