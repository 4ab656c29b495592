// Numbers and codes in words.
export const number = (value, digits = 6) =>
  value.toLocaleString("en", { maximumFractionDigits: digits, useGrouping: false });
export const formatHz = (hz) => (Math.abs(hz) >= 1e6 ? `${number(hz / 1e6, 4)} MHz` : `${number(hz / 1e3, 3)} kHz`);
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const channelName = (grid, channel) => grid.names[channel] || String(channel);

export const SIGNS = {
  waiting: ["Waiting for the sensor", "Nothing has been heard from it yet."],
  starting: ["Sensor starting", "It has decided nothing yet."],
  fault: ["Sensor fault", "No channel is known to be idle."],
  stalled: ["No decisions", "The sensor is alive but sends no usable decision. No channel is known to be idle."],
  stopped: ["Sensor stopped", "No channel is known to be idle."],
  silent: ["Sensor silent", "No channel is known to be idle."],
  unreachable: ["Dashboard unreachable", "This page is out of date. No channel is known to be idle."],
};

// For each code of waterfall.py: the colour that it is drawn in, and the reason.
export const REASONS = {
  I: ["idle", "granted: its test heard only noise"],
  i: ["idle", "granted again: only noise has been heard since it was taken back"],
  B: ["busy", "busy: its test was over the threshold"],
  G: ["group", "refused: it was tested in a group that was over the threshold"],
  W: ["withdrawn", "withdrawn: a user appeared in it, or in a group with it"],
  w: ["withdrawn", "withdrawn: samples that could have hidden a user were lost or spoiled"],
  m: ["withdrawn", "withdrawn: a sensor that covers it went missing"],
  k: ["withdrawn", "withdrawn: the MAC's signal on another channel covers it"],
  U: ["held", "held back: it has not been heard quiet for long enough"],
  H: ["held", "held back: a user was heard here a moment ago, and may only be pausing"],
  Q: ["held", "held back for a quiet period, in which the sensor listens while the MAC is silent"],
  A: ["busy", "busy: an ATSC pilot was found"],
  D: ["busy", "busy: the cyclic prefix of DVB-T was found"],
  T: ["busy", "busy: the cyclic prefix of LTE was found"],
  O: ["busy", "busy: LoRa chirps were found"],
  L: ["held", "held back: the check for signals below the noise is not finished"],
  F: ["held", "held back: what looks like the noise floor may be a signal"],
  C: ["held", "held back: the gain is too low to hear the weakest signal"],
  R: ["held", "held back: a signal has vanished, so the radio's tuning is set again and checked first"],
  M: ["held", "held back: a sensor that covers it is missing"],
  N: ["held", "held back: the MAC has as many channels as it needs"],
  V: ["held", "held back, for a reason that this page does not know"],
  X: ["unknown", "unknown: the interval's samples were bad or late"],
  "?": ["unknown", "unknown: it was not tested"],
};
