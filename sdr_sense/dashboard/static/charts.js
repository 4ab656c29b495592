// The three charts. They share one frequency axis.

const LEFT = 56, RIGHT = 8, TOP = 8, BOTTOM = 22;
const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const COLOURS = { I: colour("idle"), B: colour("busy"), G: colour("group"), "?": colour("unknown") };
const RGBA = Object.fromEntries(
  Object.entries(COLOURS).map(([key, hex]) => [key, [...hex.match(/\w\w/g).map((byte) => parseInt(byte, 16)), 255]]),
);
const PRECEDENCE = "I?GB"; // where channels share a pixel, a busy one is never hidden

export const frequencyHz = (grid, channel) => grid.centers_hz[channel];
export const overNoiseDb = (test, energy) => (test.noise > 0 ? 10 * Math.log10(energy / test.noise) : NaN);
export const verdictOf = (test) => (test.energy < test.threshold ? "I" : test.channels.length === 1 ? "B" : "G");

export function channelAt(event, grid) {
  const channel = Math.floor(((event.offsetX - LEFT) / (event.target.clientWidth - LEFT - RIGHT)) * grid.channels);
  return Math.max(0, Math.min(grid.channels - 1, channel));
}

function ticks(low, high, most) {
  const rough = (high - low) / most, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const values = Array.from({ length: most + 1 }, (_, i) => (Math.ceil(low / step) + i) * step);
  return values.filter((value) => value <= high).map((value) => Number(value.toPrecision(12)));
}

// Clears a canvas and draws its axes, with values from `bottom` to `top`.
function frame(canvas, grid, bottom, top, unit) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const width = Math.max(1, canvas.clientWidth - LEFT - RIGHT), height = canvas.clientHeight - TOP - BOTTOM;
  const x = (channel) => LEFT + (channel / grid.channels) * width;
  const y = (value) => TOP + Math.max(0, Math.min(1, (top - value) / (top - bottom))) * height;
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: colour("faint"), textBaseline: "middle" });
  pen.fillText("MHz", 10, TOP + height + 15);
  pen.textAlign = "right";
  for (const value of ticks(bottom, top, 5)) pen.fillText(`${value} ${unit}`, LEFT - 6, y(value));
  pen.textAlign = "center";
  for (let channel = 0; channel < grid.channels; channel += Math.ceil((grid.channels * 80) / width)) {
    const at = x(channel + 0.5), mhz = Number((frequencyHz(grid, channel) / 1e6).toFixed(6));
    pen.fillRect(at, TOP + height, 1, 4);
    if (at < LEFT + width - 12) pen.fillText(mhz, at, TOP + height + 15);
  }
  const pitch = width / grid.channels, gap = pitch > 6 ? 1 : 0;
  function bar(channel, from, to, fill, leastHeight = 0) {
    pen.fillStyle = fill;
    const [upper, lower] = [y(Math.max(from, to)), y(Math.min(from, to))];
    pen.fillRect(x(channel) + gap, upper, Math.max(1, pitch - 2 * gap), Math.max(leastHeight, lower - upper));
  }
  return { pen, width, height, x, y, bar };
}

export function drawWaterfall(canvas, view, rows) {
  const { grid, history_intervals: depth } = view;
  const { pen, width, height } = frame(canvas, grid, -depth * view.interval_s, 0, "s");
  const columns = Math.min(grid.channels, width), image = new ImageData(columns, depth);
  rows.forEach((row, index) => {
    const ranks = new Int8Array(columns).fill(-1), start = (rows.length - 1 - index) * columns;
    for (let channel = 0; channel < row.length; channel++) {
      const column = Math.floor((channel * columns) / row.length), rank = PRECEDENCE.indexOf(row[channel]);
      if (rank <= ranks[column]) continue;
      ranks[column] = rank;
      image.data.set(RGBA[row[channel]], 4 * (start + column));
    }
  });
  const cells = new OffscreenCanvas(columns, depth);
  cells.getContext("2d").putImageData(image, 0, 0);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(cells, LEFT, TOP, width, height);
}

export function drawEnergy(canvas, view) {
  const levelsDb = (test) => [overNoiseDb(test, test.energy), overNoiseDb(test, test.threshold)];
  const peakDb = Math.max(30, ...view.tests.flatMap(levelsDb).filter(Number.isFinite)), floorDb = -5;
  const { pen, width, y, bar } = frame(canvas, view.grid, floorDb, 10 * Math.ceil(peakDb / 10), "dB");
  const lastTests = new Map(view.tests.flatMap((test) => test.channels.map((channel) => [channel, test])));
  const text = colour("text");
  for (const [channel, test] of lastTests) {
    if (channel >= view.grid.channels) continue;
    const [energyDb, thresholdDb] = levelsDb(test);
    bar(channel, floorDb, energyDb, COLOURS[verdictOf(test)]);
    bar(channel, thresholdDb, thresholdDb, "black", 3);
    bar(channel, thresholdDb, thresholdDb, text, 2);
  }
  pen.fillStyle = colour("faint");
  for (let at = 0; at < width; at += 5) pen.fillRect(LEFT + at, y(0), 2, 1.5);
}

export function drawOccupancy(canvas, view) {
  const { bar } = frame(canvas, view.grid, 0, 100, "%");
  const percent = (count) => (100 * count) / view.intervals, text = colour("text");
  // One layer at a time and the busy one last, for channels that share a pixel.
  view.looked.forEach((_, channel) => bar(channel, 0, 100, COLOURS["?"]));
  for (const layers of ["IGB", "GB", "B"]) {
    view.looked.forEach((_, channel) => {
      const count = [...layers].reduce((sum, verdict) => sum + view.counts[verdict][channel], 0);
      bar(channel, 0, percent(count), COLOURS[layers[0]]);
    });
  }
  view.looked.forEach((count, channel) => bar(channel, percent(count), percent(count), text, 2));
}
