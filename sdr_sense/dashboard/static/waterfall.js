// The waterfall: level in colour, newest at the top, with the verdicts over it.
import { LEFT, colour, penFor, ticks } from "./axis.js";
import { REASONS } from "./words.js";

const FREQUENCIES_PX = 20;
const MARK_PX = 3; // the height of a withdrawal's mark
const MARK_SHARE = 0.12; // of its channel's width: any more would hide the signal that caused it
const LEAST_MARK_PX = 3;
const STRIPE_PX = 4;
const GRANTED_STEPS = 9; // a frame gives its granted share as one digit
const GRANT_TINT = 0.34;
const HOLD_TINT = 0.5;
const LEAST_MARK = 0.45; // a withdrawal stays visible where it shares a column with many channels
const STOPS = [
  [4, 4, 14],
  [48, 14, 92],
  [136, 34, 106],
  [216, 76, 62],
  [250, 166, 28],
  [255, 252, 214],
];

const rgbOf = (name) =>
  colour(name)
    .match(/\w\w/g)
    .map((byte) => parseInt(byte, 16));
const [GRANT, HOLD, MARK, BLANK] = ["idle", "held", "withdrawn", "panel"].map(rgbOf);
const mix = (under, over, share) => under.map((value, k) => value + (over[k] - value) * share);
const PALETTE = Array.from({ length: 256 }, (_, index) => {
  const place = (index / 255) * (STOPS.length - 1);
  const stop = Math.min(STOPS.length - 2, Math.floor(place));
  return mix(STOPS[stop], STOPS[stop + 1], place - stop);
});

export function drawPalette(canvas) {
  const image = new ImageData(Uint8ClampedArray.from(PALETTE.flatMap((rgb) => [...rgb, 255])), PALETTE.length);
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// Gives a frame's levels in dB, as runs for the axis.
export function decode(frame, stepDb) {
  const toDb = (letter) => (letter === "\0" ? null : frame.base_db + (letter.charCodeAt(0) - 1) * stepDb);
  return frame.pieces.map((piece) => ({ ...piece, values: Array.from(atob(piece.levels), toDb) }));
}

// A frame's levels in so many bands, newest first. Each has the highest of its rows, so that no burst is skipped.
function bandsOf(frame, count) {
  const { rows } = frame;
  if (!rows?.levels.length) return [frame];
  const codes = rows.levels.map((row) => Uint8Array.from(atob(row), (letter) => letter.charCodeAt(0))).reverse();
  const bands = Math.min(count, codes.length);
  return Array.from({ length: bands }, (_, band) => {
    const own = codes.slice(Math.floor((band * codes.length) / bands), Math.floor(((band + 1) * codes.length) / bands));
    const highest = own.reduce((high, row) => high.map((code, bin) => Math.max(code, row[bin])));
    const levels = btoa(Array.from(highest, (code) => String.fromCharCode(code)).join(""));
    return { base_db: rows.base_db, pieces: [{ first_hz: rows.first_hz, bin_hz: rows.bin_hz, levels }] };
  });
}

// The columns that can carry a mark: the first few of each channel's part of the view.
function markableColumns(axis) {
  const markable = new Uint8Array(axis.columns);
  for (const channel of axis.rising) {
    const left = Math.max(0, axis.column(axis.lowsHz[channel]));
    const right = Math.min(axis.columns, axis.column(axis.highsHz[channel]));
    const width = Math.max(LEAST_MARK_PX, MARK_SHARE * (right - left));
    if (right > left) markable.fill(1, Math.floor(left), Math.ceil(Math.min(right, left + width)));
  }
  return markable;
}

// For each band two rows of pixels: its levels, and the same with the frame's withdrawals marked.
function paint(frame, bands, axis, markable, stepDb, [lowDb, highDb], overlay) {
  const kindShares = (kind) => axis.shares((channel) => +(REASONS[frame.reasons[channel]]?.[0] === kind));
  const granted = axis.shares((channel) => frame.granted[channel] / GRANTED_STEPS);
  const held = kindShares("held");
  const withdrawn = kindShares("withdrawn");
  return bandsOf(frame, bands).map((band) => {
    const [plain, marked] = [0, 1].map(() => new Uint8ClampedArray(4 * axis.columns).fill(255));
    axis.sample(decode(band, stepDb)).mean.forEach((db, column) => {
      let rgb = PALETTE[Math.round(255 * Math.max(0, Math.min(1, (db - lowDb) / (highDb - lowDb))))] ?? BLANK;
      if (overlay && granted[column] > 0) rgb = mix(rgb, GRANT, GRANT_TINT * granted[column]);
      if (overlay && held[column] > 0 && column % STRIPE_PX === 0) rgb = mix(rgb, HOLD, HOLD_TINT * held[column]);
      plain.set(rgb, 4 * column);
      const isMarked = overlay && withdrawn[column] > 0 && markable[column];
      marked.set(isMarked ? mix(rgb, MARK, Math.max(LEAST_MARK, withdrawn[column])) : rgb, 4 * column);
    });
    return { plain, marked };
  });
}

const heightOf = (canvas) => canvas.clientHeight - FREQUENCIES_PX;

// The frame at some height on the canvas, the levels there, and how long ago that was.
export function frameAt(canvas, frames, depthS, y) {
  const ageS = (y / heightOf(canvas)) * depthS;
  const timeS = frames.at(-1)?.end_s - ageS;
  const frame =
    y < heightOf(canvas) && frames.find((some) => some.end_s - some.length_s < timeS && timeS <= some.end_s);
  const bands = frame ? bandsOf(frame, Infinity) : [];
  return { frame, row: bands[Math.floor(((frame?.end_s - timeS) / frame?.length_s) * bands.length)], ageS };
}

export function drawWaterfall(canvas, axis, frames, { depthS, stepDb, rangeDb, overlay }) {
  const pen = penFor(canvas);
  const height = heightOf(canvas);
  const image = new ImageData(axis.columns, height);
  const key = `${axis.key} ${rangeDb} ${overlay} ${depthS} ${height}`;
  const rowOf = (timeS) => ((frames.at(-1).end_s - timeS) / depthS) * height;
  const markable = markableColumns(axis);
  for (const frame of frames) {
    const [top, bottom] = [Math.round(rowOf(frame.end_s)), Math.round(rowOf(frame.end_s - frame.length_s))];
    if (top >= height) {
      frame.painted = null;
      continue;
    }
    const pixelsHigh = Math.max(1, Math.floor((frame.length_s / depthS) * height));
    if (frame.painted?.key !== key)
      frame.painted = { key, bands: paint(frame, pixelsHigh, axis, markable, stepDb, rangeDb, overlay) };
    const { bands } = frame.painted;
    // A withdrawal is marked at the frame's start, so that what caused it stays visible above the mark.
    const marks = Math.min(MARK_PX, Math.ceil((bottom - top) / 3));
    for (let row = top; row < Math.min(height, bottom); row++) {
      const { plain, marked } = bands[Math.floor(((row - top) / (bottom - top)) * bands.length)];
      image.data.set(row >= bottom - marks ? marked : plain, 4 * axis.columns * row);
    }
  }
  const pixels = new OffscreenCanvas(axis.columns, height);
  pixels.getContext("2d").putImageData(image, 0, 0);
  Object.assign(pen, { imageSmoothingEnabled: false, textAlign: "right" }).drawImage(pixels, LEFT, 0);
  for (const ageS of ticks(0, depthS, 6).slice(1))
    pen.fillText(`${ageS} s`, LEFT - 5, Math.min(height - 5, (ageS / depthS) * height));
  axis.drawFrequencies(pen, height);
}
