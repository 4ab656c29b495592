// Polls the dashboard and fills the page. Text from the stream goes in through textContent alone.

import { channelAt, drawEnergy, drawOccupancy, drawWaterfall, frequencyHz, overNoiseDb, verdictOf } from "./charts.js";

const POLL_MS = 250, TIMEOUT_MS = 2500, MOST_GROUPS = 64, MOST_NAMES = 16;
const SIGNS = {
  waiting: ["Waiting for the sensor", "Nothing has been heard from it yet."],
  starting: ["Sensor starting", "It has decided nothing yet."],
  fault: ["Sensor fault", "No channel is known to be idle."],
  stalled: ["No decisions", "The sensor is alive but sends no usable decision. No channel is known to be idle."],
  stopped: ["Sensor stopped", "No channel is known to be idle."],
  silent: ["Sensor silent", "No channel is known to be idle."],
  unreachable: ["Dashboard unreachable", "This page is out of date. No channel is known to be idle."],
};
const RESULTS = { I: ["under", "idle"], B: ["busy", "busy"], G: ["busy group", "group"] };
const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 6 });
const formatHz = (hz) => (Math.abs(hz) >= 1e6 ? `${number(hz / 1e6)} MHz` : `${number(hz / 1e3)} kHz`);

let view = { state: "waiting", epoch: "", cursor: 0, now: "", tests: [], flags: [] };
let rows = [];
let pointed = null;

function element(tag, text, className) {
  return Object.assign(document.createElement(tag), { textContent: text }, className && { className });
}

function showSign() {
  const { state, now, fault, silence_s: silenceS } = view;
  const [headline, detail] = SIGNS[state] ?? ["Live", `${now.split("I").length - 1} of ${now.length} channels idle`];
  const silence = state === "silent" ? `Nothing heard for ${Math.round(silenceS)} s.` : "";
  document.body.dataset.state = state;
  document.title = `${headline} · sdr-sense`;
  if (byId("headline").textContent !== headline) byId("headline").textContent = headline; // announced on each change
  byId("detail").textContent = [silence, detail, fault && `Reported: ${fault}`].filter(Boolean).join(" ");
}

function showHealth() {
  const { health } = view;
  const entries = [
    ["State", view.state],
    ["Fault", view.fault ?? "none reported"],
    ["Flags", view.flags.join(", ") || "none"],
    ["Decisions received", number(health.received)],
    ["Lost in gaps", number(health.missed)],
    ["Withdrawals", number(health.withdrawals)],
    ["Restarts", number(health.restarts)],
    ["Malformed messages", number(health.malformed)],
    ...Object.entries(view.flag_counts).map(([flag, count]) => [`Flagged ${flag}`, number(count)]),
    ...Object.entries(view.counters).map(([name, count]) => [`Sensor: ${name}`, number(count)]),
  ];
  byId("health").replaceChildren(...entries.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

function showGroups() {
  const lines = view.tests.slice(0, MOST_GROUPS).map((test) => {
    const names = test.channels.slice(0, MOST_NAMES).map((channel) => view.grid.names[channel] || channel);
    const levelDb = overNoiseDb(test, test.energy);
    const line = document.createElement("tr");
    line.append(
      element("td", names.join(", ") + (test.channels.length > MOST_NAMES ? ", …" : "")),
      element("td", Number.isFinite(levelDb) ? `${(Math.round(levelDb * 10) / 10).toFixed(1)} dB` : "–"),
      element("td", ...RESULTS[verdictOf(test)]),
    );
    return line;
  });
  if (view.tests.length > MOST_GROUPS) lines.push(element("tr", `and ${view.tests.length - MOST_GROUPS} more`));
  byId("groups").replaceChildren(...lines);
}

function describe(channel) {
  const share = (counts) => `${Math.round((100 * counts[channel]) / view.intervals)}%`;
  const { grid, counts, looked } = view;
  return (
    `Channel ${grid.names[channel] || channel}, ${formatHz(frequencyHz(grid, channel))}: looked at ${share(looked)}, ` +
    `idle ${share(counts.I)}, busy ${share(counts.B)}, in a busy group ${share(counts.G)}, ` +
    `withdrawn ${share(view.withdrawn)}`
  );
}

function show() {
  const { grid } = view;
  showSign();
  showGroups();
  if (view.health) showHealth();
  if (!grid) {
    for (const canvas of document.querySelectorAll("canvas")) canvas.width = 0;
    for (const id of ["band", "span", "pointed"]) byId(id).textContent = "";
    return;
  }
  byId("band").textContent =
    `Sensor ${grid.sensor_id.slice(0, 80)} · ${grid.channels} channels, ${formatHz(Math.min(...grid.centers_hz))} to ` +
    `${formatHz(Math.max(...grid.centers_hz))} · ${number(view.interval_s * 1e3)} ms intervals`;
  byId("span").textContent = `share of ${number(view.intervals)} intervals`;
  byId("pointed").textContent =
    pointed === null || pointed >= grid.channels ? "Point at a channel for its figures." : describe(pointed);
  drawWaterfall(byId("waterfall"), view, rows);
  drawEnergy(byId("energy"), view);
  drawOccupancy(byId("occupancy"), view);
}

async function poll() {
  try {
    const url = `state?epoch=${view.epoch}&cursor=${view.cursor}`;
    const next = await (await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
    rows = [...(next.epoch === view.epoch ? rows : []), ...next.rows].slice(-next.history_intervals);
    view = next;
  } catch {
    view = { ...view, state: "unreachable", fault: null, now: "", tests: [], flags: [] };
  }
  setTimeout(poll, POLL_MS);
  show();
}

for (const canvas of document.querySelectorAll("canvas")) {
  canvas.addEventListener("pointermove", (event) => (pointed = view.grid ? channelAt(event, view.grid) : null));
}
poll();
