// The sign and the tables. Text from the stream goes in through textContent alone.
import { overNoiseDb } from "./charts.js";
import { SIGNS, channelName, number } from "./words.js";

const MOST_GROUPS = 64;
const MOST_NAMES = 16; // in one group
const NOT_LIVE = { simulated: "Simulation", replay: "Replay" };

export const byId = (id) => document.getElementById(id);

function element(tag, text, className) {
  return Object.assign(document.createElement(tag), { textContent: text }, className && { className });
}

function tableRow(...cells) {
  const row = document.createElement("tr");
  row.append(...cells.map((cell) => element("td", ...[cell].flat())));
  return row;
}

function showSign(view) {
  const { state, now, fault, flags, silence_s: silenceS } = view;
  const origin = NOT_LIVE[flags.find((flag) => Object.hasOwn(NOT_LIVE, flag))];
  const idle = `${now.split("I").length - 1} of ${now.length} channels idle`;
  const [headline, detail] = SIGNS[state] ?? [origin ?? "Live", idle];
  const silence = state === "silent" ? `Nothing heard for ${Math.round(silenceS)} s.` : "";
  const missing = flags.includes("sensor_missing") && "· A fused sensor is missing: see Sensors below";
  document.body.dataset.state = state;
  document.body.classList.toggle("warned", missing);
  document.title = `${headline} · sdr-sense`;
  if (byId("headline").textContent !== headline) byId("headline").textContent = headline; // announced on each change
  byId("detail").textContent = [silence, detail, missing, origin && "· Not the air now", fault && `Reported: ${fault}`]
    .filter(Boolean)
    .join(" ");
}

function sensitivityText({ asked_db: askedDb, reached_db: reachedDb }) {
  const reached = reachedDb.filter((db) => db !== null);
  return reached.length
    ? `${number(Math.max(...reached), 1)} dB or better in ${reached.length}`
    : `${number(askedDb, 1)} dB asked for`;
}

function showHealth(view) {
  const { health } = view;
  const entries = [
    ["State", view.state],
    ["Fault", view.fault ?? "none reported"],
    ["Flags", view.flags.join(", ") || "none"],
    ...Object.entries(view.sensitivity).map(([name, levels]) => [`Ruled out by ${name}`, sensitivityText(levels)]),
    ["Decisions received", number(health.received)],
    ["Lost in gaps", number(health.missed)],
    ["Grants and renewals", number(health.grants)],
    ["Withdrawals", number(health.withdrawals)],
    ["Restarts", number(health.restarts)],
    ["Malformed messages", number(health.malformed)],
    ...Object.entries(view.flag_counts).map(([flag, count]) => [`Flagged ${flag}`, number(count)]),
    ...Object.entries(view.counters).map(([name, count]) => [`Sensor: ${name}`, number(count)]),
  ];
  byId("health").replaceChildren(...entries.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

function showSensors(view) {
  const ms = (seconds) => (seconds === null ? "–" : `${number(1e3 * seconds, 1)} ms`);
  const rows = view.sensors.map((sensor) => {
    const state = sensor.state.replace("_", " ") + (sensor.fault ? `: ${sensor.fault}` : "");
    return tableRow(`${sensor.sensor_id ?? ""} ${sensor.endpoint}`, state, ms(sensor.age_s), ms(sensor.clock_offset_s));
  });
  byId("sensors-panel").hidden = !rows.length;
  byId("sensors").replaceChildren(...rows);
}

function showTests(view) {
  const rows = view.tests.slice(0, MOST_GROUPS).map((test) => {
    const names = test.channels.slice(0, MOST_NAMES).map((channel) => channelName(view.grid, channel));
    const levelDb = overNoiseDb(test, test.energy);
    const loud = test.channels.length === 1 ? ["busy", "busy"] : ["busy group", "group"];
    return tableRow(
      names.join(", ") + (test.channels.length > MOST_NAMES ? ", …" : ""),
      Number.isFinite(levelDb) ? `${(Math.round(levelDb * 10) / 10).toFixed(1)} dB` : "–",
      test.energy < test.threshold ? ["quiet", "idle"] : loud,
    );
  });
  if (view.tests.length > MOST_GROUPS) rows.push(tableRow(`and ${view.tests.length - MOST_GROUPS} more`));
  byId("groups").replaceChildren(...rows);
}

export function showPanels(view) {
  showSign(view);
  showTests(view);
  if (view.health) showHealth(view);
  if (view.sensors) showSensors(view);
}
