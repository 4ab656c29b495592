// Polls the dashboard, keeps what the charts show, and follows the pointer and the keys.
import { Axis, LEFT, RIGHT } from "./axis.js";
import { drawNow, drawOccupancy, drawSpectrum, overNoiseDb, runsOf } from "./charts.js";
import { byId, showPanels } from "./panels.js";
import { decode, drawPalette, drawWaterfall, frameAt } from "./waterfall.js";
import { REASONS, channelName, counted, formatHz, number } from "./words.js";

const POLL_MS = 250;
const TIMEOUT_MS = 2500; // as long as the server waits before it calls a sensor silent
const MOST_POINTED = 3; // overlapping channels that the pointer's line names
const UNDER_FLOOR_DB = 10;
const LEAST_RANGE_DB = 30; // so that noise alone does not fill the scale
const RANGE_STEP_DB = 5;
const ZOOM_STEP = 1.6;
const PAN_STEP_PX = 60;

let view = { state: "waiting", epoch: "", cursor: 0, frame_cursor: 0, now: "", reasons: "", tests: [], flags: [] };
let frames = [];
let traces = []; // the newest level of each bin that was ever measured, and its peak hold
let frozen = null; // what the charts show while paused
let axis = null;
let pointer = null;

const shown = () => frozen ?? { view, frames, traces };

function levelAt(runs, hz) {
  const levels = runs.map((run) => run.values[Math.round((hz - run.first_hz) / run.bin_hz)]);
  return levels.find((db) => typeof db === "number");
}

function describePointer() {
  const {
    view: { grid, step_db: stepDb, reasons: newest },
    frames: past,
    traces: levels,
  } = shown();
  const hz = pointer && pointer.column >= 0 && pointer.column <= axis.columns ? axis.hz(pointer.column) : NaN;
  if (Number.isNaN(hz))
    return "Point at a chart for the frequency, the level and the reason. Scroll or pinch to zoom, and drag to pan.";
  const inWaterfall = pointer.canvas.id === "waterfall";
  const { frame, row, ageS } = inWaterfall ? frameAt(pointer.canvas, past, +byId("depth").value, pointer.y) : {};
  if (inWaterfall && !frame) return formatHz(hz);
  const db = levelAt(frame ? decode(row, stepDb) : runsOf(levels, "power_db"), hz);
  const overDb = db - levelAt(runsOf(levels, "floor_db"), hz);
  const level = view.is_over_noise || db === undefined ? null : `${db.toFixed(1)} dBFS`;
  const over = Number.isFinite(overDb) ? `${overDb.toFixed(1)} dB over the floor` : "not measured";
  const reasonOf = (channel) => (REASONS[(frame ? frame.reasons : newest)[channel]] ?? REASONS["?"])[1];
  const verdicts = axis
    .channelsAt(hz)
    .slice(0, MOST_POINTED)
    .map((channel) => `Channel ${channelName(grid, channel)} is ${reasonOf(channel)}`);
  return [formatHz(hz), frame && `${ageS.toFixed(2)} s ago`, level, over, ...verdicts].filter(Boolean).join(" · ");
}

// From under the floor to over the peak hold, in steps, so that the scale seldom moves.
function rangeDb(levels) {
  const extreme = (field, pick, start) =>
    runsOf(levels, field)
      .flatMap((run) => run.values)
      .reduce((a, db) => (db === null ? a : pick(a, db)), start);
  const floorDb = extreme("floor_db", Math.min, Infinity);
  const peakDb = extreme("held_db", Math.max, -Infinity);
  const lowDb =
    RANGE_STEP_DB * Math.round(((Number.isFinite(floorDb) ? floorDb : -100) - UNDER_FLOOR_DB) / RANGE_STEP_DB);
  return [lowDb, Math.max(lowDb + LEAST_RANGE_DB, RANGE_STEP_DB * Math.ceil(peakDb / RANGE_STEP_DB))];
}

function drawCharts() {
  if (!axis) return;
  const { view: seen, frames: past, traces: levels } = shown();
  axis.columns = Math.max(1, byId("spectrum").clientWidth - LEFT - RIGHT);
  const thresholdsDb = [];
  const range = rangeDb(levels);
  const unit = seen.is_over_noise ? "dB" : "dBFS";
  for (const test of seen.tests.filter((some) => some.channels.length === 1 && some.channels[0] < seen.grid.channels)) {
    thresholdsDb[test.channels[0]] = overNoiseDb(test, test.threshold);
  }
  const colours = [range[0] + UNDER_FLOOR_DB - 2, range[1]];
  drawSpectrum(byId("spectrum"), axis, levels, thresholdsDb, range);
  drawNow(byId("now"), axis, seen.reasons);
  drawWaterfall(byId("waterfall"), axis, past, {
    depthS: +byId("depth").value,
    stepDb: seen.step_db,
    rangeDb: colours,
    overlay: byId("overlay").checked,
  });
  drawOccupancy(byId("occupancy"), axis, seen);
  byId("unit").textContent = seen.is_over_noise
    ? "dB over the noise, for each channel"
    : "dBFS, in the width of one channel";
  [byId("scale-low").textContent, byId("scale-high").textContent] = [colours[0], `${colours[1]} ${unit}`];
  byId("span").textContent = `share of ${number(seen.times.length_s, 1)} s`;
  byId("pointed").textContent = describePointer();
}

function show() {
  const { grid } = view;
  showPanels(view);
  if (!grid) {
    for (const canvas of document.querySelectorAll("canvas[role]")) canvas.width = 0;
    for (const id of ["band", "span", "pointed"]) byId(id).textContent = "";
    return;
  }
  const beat = view.sensors.length
    ? `fused from ${counted(view.sensors.length, "sensor")}`
    : `${number(view.interval_s * 1e3, 1)} ms intervals`;
  byId("band").textContent =
    `Sensor ${grid.sensor_id.slice(0, 80)} · ${counted(grid.channels, "channel")} from ${formatHz(Math.min(...axis.lowsHz))} to ` +
    `${formatHz(Math.max(...axis.highsHz))} · ${beat}`;
  if (!frozen) drawCharts();
}

// A hopping sensor does not measure every bin each time, so a bin keeps its last level.
function merged(trace, index, fresh) {
  const old = traces[index]?.power_db.length === trace.power_db.length ? traces[index] : null;
  const kept = (field) => trace[field].map((db, bin) => db ?? old?.[field][bin] ?? null);
  const peaks = [old?.held_db, ...fresh.map((runs) => runs[index]?.values)];
  const highest = (bin) => peaks.reduce((db, row) => Math.max(db, row?.[bin] ?? -Infinity), -Infinity);
  const heldDb = trace.power_db.map((_, bin) => highest(bin)).map((db) => (Number.isFinite(db) ? db : null));
  return { ...trace, power_db: kept("power_db"), floor_db: kept("floor_db"), held_db: heldDb };
}

function take(next) {
  if (next.epoch !== view.epoch) {
    axis = next.grid && new Axis(next.grid);
    setPaused(false);
  }
  if (next.epoch !== view.epoch || next.is_over_noise !== view.is_over_noise) [frames, traces] = [[], []];
  frames = [...frames, ...next.frames].slice(-next.history_frames);
  const fresh = next.frames.map((frame) => decode(frame, next.step_db));
  traces = next.traces.map((trace, index) => merged(trace, index, fresh));
  view = next;
}

async function poll() {
  let next = null;
  try {
    const url = `state?epoch=${view.epoch}&cursor=${view.cursor}&frames=${view.frame_cursor}`;
    next = await (await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    view = { ...view, state: "unreachable", fault: null, now: "", reasons: "", tests: [], flags: [] };
  }
  setTimeout(poll, POLL_MS);
  if (next) take(next);
  show();
}

function setPaused(paused) {
  frozen = paused && axis ? { view, frames, traces } : null;
  byId("pause").setAttribute("aria-pressed", String(Boolean(frozen)));
  byId("pause").textContent = frozen ? "Paused: resume" : "Pause";
}

function clearPeaks() {
  traces = traces.map((trace) => ({ ...trace, held_db: trace.power_db }));
}

const ACTIONS = {
  pause: () => setPaused(!frozen),
  "zoom-in": () => axis.zoom(ZOOM_STEP),
  "zoom-out": () => axis.zoom(1 / ZOOM_STEP),
  whole: () => axis.zoom(0),
  "clear-peaks": clearPeaks,
};
const KEYS = {
  " ": ACTIONS.pause,
  "+": ACTIONS["zoom-in"],
  "-": ACTIONS["zoom-out"],
  0: ACTIONS.whole,
  ArrowLeft: () => axis.pan(PAN_STEP_PX),
  ArrowRight: () => axis.pan(-PAN_STEP_PX),
};

// Runs a handler, if there is a band, and draws the result once before the next paint.
let isDrawDue = false;
function on(target, type, handler) {
  const listener = (event) => {
    if (!axis) return;
    handler(event);
    if (!isDrawDue) requestAnimationFrame(() => ((isDrawDue = false), drawCharts()));
    isDrawDue = true;
  };
  target.addEventListener(type, listener, { passive: false });
}

// One finger or the mouse pans, and two fingers zoom.
function followPointers(canvas) {
  const pressed = new Map();
  const point = (event) => (pointer = { canvas, column: event.offsetX - LEFT, y: event.offsetY });
  on(canvas, "pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, point(event).column);
  });
  on(canvas, "pointermove", (event) => {
    const { column } = point(event);
    const before = pressed.get(event.pointerId);
    if (before === undefined) return;
    const other = [...pressed].find(([id]) => id !== event.pointerId)?.[1];
    if (other === undefined) axis.pan(column - before);
    else if (Math.abs(before - other) > 1) axis.zoom(Math.abs(column - other) / Math.abs(before - other), other);
    pressed.set(event.pointerId, column);
  });
  for (const type of ["pointerup", "pointercancel"]) on(canvas, type, (event) => pressed.delete(event.pointerId));
  on(canvas, "wheel", (event) => {
    event.preventDefault();
    axis.zoom(ZOOM_STEP ** (-Math.sign(event.deltaY) / 2), point(event).column);
  });
  on(canvas, "keydown", (event) => {
    if (!Object.hasOwn(KEYS, event.key) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    KEYS[event.key]();
  });
}

for (const [id, action] of Object.entries(ACTIONS)) on(byId(id), "click", action);
for (const id of ["depth", "overlay"]) on(byId(id), "change", () => {});
for (const id of ["spectrum", "waterfall"]) followPointers(byId(id));
on(window, "resize", () => {});
drawPalette(byId("palette"));
poll();
