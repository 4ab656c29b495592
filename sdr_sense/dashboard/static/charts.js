// The spectrum, the strip of the newest verdicts, and each channel's time so far.
import { LEFT, colour, penFor, ticks } from "./axis.js";
import { REASONS } from "./words.js";

const NAMES_PX = 18;
const FREQUENCIES_PX = 20;
const PARTED_PX = 7; // channels at least this wide have a line between them

export const runsOf = (traces, field) => traces.map((trace) => ({ ...trace, values: trace[field] ?? [] }));
export const overNoiseDb = (test, energy) => (test.noise > 0 ? 10 * Math.log10(energy / test.noise) : NaN);

function scaleOf(pen, axis, [low, high], top, height, unit) {
  const y = (value) => top + Math.max(0, Math.min(1, (high - value) / (high - low))) * height;
  pen.textAlign = "right";
  for (const value of ticks(low, high, height / 32)) {
    pen.fillStyle = colour("faint");
    pen.fillText(`${value}${unit}`, LEFT - 5, y(value));
    pen.fillStyle = colour("rule");
    pen.fillRect(LEFT, y(value), axis.columns, 1);
  }
  return y;
}

function drawEdges(pen, axis, top, height, fill) {
  pen.fillStyle = fill;
  axis.rising.forEach((channel) => {
    const edges = [axis.column(axis.lowsHz[channel]), axis.column(axis.highsHz[channel])];
    if (edges[1] - edges[0] < PARTED_PX) return;
    for (const at of edges.filter((edge) => edge > 0 && edge < axis.columns))
      pen.fillRect(LEFT + Math.round(at), top, 1, height);
  });
}

function drawLine(pen, values, y, name, width) {
  pen.beginPath();
  values.forEach((value, column) => {
    if (Number.isNaN(value)) return;
    if (!column || Number.isNaN(values[column - 1])) pen.moveTo(LEFT + column, y(value));
    pen.lineTo(LEFT + column + 0.5, y(value));
  });
  Object.assign(pen, { strokeStyle: colour(name), lineWidth: width }).stroke();
}

// `thresholdsDb` has each channel's threshold over its floor, or NaN.
export function drawSpectrum(canvas, axis, traces, thresholdsDb, rangeDb) {
  const pen = penFor(canvas);
  const height = canvas.clientHeight - NAMES_PX - 6;
  const y = scaleOf(pen, axis, rangeDb, NAMES_PX, height, "");
  drawEdges(pen, axis, NAMES_PX, height, colour("rule"));
  axis.drawNames(pen, 8);
  const floors = axis.sample(runsOf(traces, "floor_db")).mean;
  const tested = axis.shares((channel) => +Number.isFinite(thresholdsDb[channel]));
  const thresholds = axis.shares((channel) => (Number.isFinite(thresholdsDb[channel]) ? thresholdsDb[channel] : 0));
  drawLine(pen, axis.sample(runsOf(traces, "held_db")).highest, y, "peak", 1);
  drawLine(pen, axis.sample(runsOf(traces, "power_db")).mean, y, "trace", 1.3);
  drawLine(pen, floors, y, "floor", 1);
  drawLine(
    pen,
    floors.map((db, column) => db + thresholds[column] / tested[column]),
    y,
    "threshold",
    1.3,
  );
}

// Each column is a stack of the layers' shares, from the bottom. A layer is a colour and a channel's share.
function drawStacks(pen, axis, layers, top, height) {
  const used = new Float32Array(axis.columns);
  for (const [name, shareOf] of layers) {
    pen.fillStyle = colour(name);
    axis.shares(shareOf).forEach((share, column) => {
      if (share > 0) pen.fillRect(LEFT + column, top + (1 - (used[column] += share)) * height, 1, share * height);
    });
  }
  drawEdges(pen, axis, top, height, colour("panel"));
}

export function drawNow(canvas, axis, reasons) {
  const pen = penFor(canvas);
  const kindOf = (channel) => (REASONS[reasons[channel]] ?? REASONS["?"])[0];
  const kinds = ["busy", "group", "withdrawn", "held", "idle", "unknown"];
  Object.assign(pen, { textAlign: "right" }).fillText("now", LEFT - 5, canvas.clientHeight / 2);
  drawStacks(
    pen,
    axis,
    kinds.map((kind) => [kind, (channel) => +(kindOf(channel) === kind)]),
    0,
    canvas.clientHeight,
  );
}

export function drawOccupancy(canvas, axis, { times }) {
  const pen = penFor(canvas);
  const height = canvas.clientHeight - FREQUENCIES_PX - 8;
  // A user is heard a moment after starting, so busy and granted time can add up to a little more than all.
  const upTo = (kinds, channel) => Math.min(1, kinds.reduce((s, kind) => s + times[kind][channel], 0) / times.length_s);
  const share = (...kinds) => (channel) => upTo(kinds, channel) - upTo(kinds.slice(0, -1), channel);
  const unknown = (channel) => 1 - upTo(["busy_s", "group_s", "granted_s"], channel);
  scaleOf(pen, axis, [0, 100], 8, height, "%");
  drawStacks(
    pen,
    axis,
    [
      ["busy", share("busy_s")],
      ["group", share("busy_s", "group_s")],
      ["idle", share("busy_s", "group_s", "granted_s")],
      ["unknown", unknown],
    ],
    8,
    height,
  );
  axis.drawFrequencies(pen, 8 + height);
}
