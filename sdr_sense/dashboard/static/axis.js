// The frequency axis that all charts share, with its zoom. A long gap between channels is cut out of it.
// A place is a distance along the axis, in Hz. A column is a CSS pixel of a chart's area.
import { channelName, number } from "./words.js";

export const LEFT = 44;
export const RIGHT = 6;
const CUT_SHARE = 0.02; // of the band, for each gap that is cut out
const NARROWEST_VIEW = 0.25; // of a channel
const MHZ_TICK_PX = 78;
const NAME_LETTER_PX = 6.5;
const LONGEST_NAME = 14;

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`).trim();

export function ticks(low, high, most) {
  const rough = (high - low) / Math.max(1, most);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const values = Array.from({ length: Math.ceil(most) + 1 }, (_, i) => (Math.ceil(low / step) + i) * step);
  return values.filter((value) => value <= high).map((value) => Number(value.toPrecision(12)));
}

// Sizes and clears a canvas. Its pen draws in CSS pixels.
export function penFor(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: colour("faint"), textBaseline: "middle" });
}

export class Axis {
  constructor(grid) {
    this.grid = grid;
    this.lowsHz = grid.centers_hz.map((hz, i) => hz - grid.widths_hz[i] / 2);
    this.highsHz = grid.centers_hz.map((hz, i) => hz + grid.widths_hz[i] / 2);
    this.rising = grid.centers_hz.map((_, i) => i).sort((a, b) => grid.centers_hz[a] - grid.centers_hz[b]);
    this.parts = this.#findParts();
    const last = this.parts.at(-1);
    this.length = last.place + last.highHz - last.lowHz;
    [this.first, this.end, this.columns] = [0, this.length, 1];
  }

  // Two views with the same key put everything in the same columns.
  get key() {
    return `${this.first} ${this.end} ${this.columns}`;
  }

  column(hz) {
    const part = this.parts.findLast((candidate) => candidate.lowHz <= hz) ?? this.parts[0];
    const place = part.place + Math.min(hz, part.highHz) - part.lowHz;
    return ((place - this.first) / (this.end - this.first)) * this.columns;
  }

  // NaN in a gap that was cut out.
  hz(column) {
    const place = this.first + (column / this.columns) * (this.end - this.first);
    const part = this.parts.findLast((candidate) => candidate.place <= place) ?? this.parts[0];
    const hz = part.lowHz + place - part.place;
    return hz <= part.highHz ? hz : NaN;
  }

  channelsAt(hz) {
    return this.rising.filter((channel) => this.lowsHz[channel] <= hz && hz <= this.highsHz[channel]);
  }

  zoom(factor, column = this.columns / 2) {
    const span = this.end - this.first;
    const anchor = this.first + (column / this.columns) * span;
    const next = Math.min(this.length, Math.max(span / factor, NARROWEST_VIEW * Math.min(...this.grid.widths_hz)));
    this.#show(anchor - (column / this.columns) * next, next);
  }

  pan(columns) {
    const span = this.end - this.first;
    this.#show(this.first - (columns / this.columns) * span, span);
  }

  // For each column, the mean of some value of the channels in it. So an area is as large as the share that it shows.
  // Where there is no channel it is NaN.
  shares(valueOf) {
    const sums = new Float32Array(this.columns);
    const weights = new Float32Array(this.columns);
    this.rising.forEach((channel) => {
      const left = Math.max(0, this.column(this.lowsHz[channel]));
      const value = valueOf(channel);
      const right = Math.min(this.columns, this.column(this.highsHz[channel]));
      for (let column = Math.floor(left); column < right; column++) {
        const weight = Math.min(column + 1, right) - Math.max(column, left);
        sums[column] += weight * value;
        weights[column] += weight;
      }
    });
    return sums.map((sum, column) => (weights[column] > 1e-3 ? sum / weights[column] : NaN));
  }

  // For each column, the mean and the highest of the bins in it. Each run has first_hz, bin_hz and values.
  sample(runs) {
    const [sums, weights] = [new Float32Array(this.columns), new Float32Array(this.columns)];
    const highest = new Float32Array(this.columns).fill(NaN);
    for (const { first_hz: firstHz, bin_hz: binHz, values } of runs) {
      let left = Math.max(0, this.column(firstHz - binHz / 2));
      values.forEach((value, bin) => {
        const right = Math.max(0, Math.min(this.columns, this.column(firstHz + (bin + 0.5) * binHz)));
        const end = Math.min(right, left + (binHz / (this.end - this.first)) * this.columns + 1e-6);
        for (let column = Math.floor(left); value !== null && column < end; column++) {
          const weight = Math.min(column + 1, end) - Math.max(column, left);
          sums[column] += weight * value;
          weights[column] += weight;
          if (weight > 1e-3 && !(highest[column] > value)) highest[column] = value;
        }
        left = right;
      });
    }
    return { mean: sums.map((sum, column) => (weights[column] > 1e-3 ? sum / weights[column] : NaN)), highest };
  }

  drawFrequencies(pen, y) {
    Object.assign(pen, { fillStyle: colour("faint"), textAlign: "left" });
    pen.fillText("MHz", 2, y + 12);
    pen.textAlign = "center";
    let free = 0;
    for (const part of this.parts) {
      const [left, right] = [Math.max(0, this.column(part.lowHz)), Math.min(this.columns, this.column(part.highHz))];
      if (!(right - left > 1)) continue;
      if (part !== this.parts[0] && left > 0) pen.fillText("//", LEFT + left - 6, y + 4); // a gap was cut out
      const [lowMhz, highMhz] = [this.hz(left + 1e-6) / 1e6, this.hz(right - 1e-6) / 1e6];
      for (const mhz of ticks(lowMhz, highMhz, Math.max(2, (right - left) / MHZ_TICK_PX))) {
        const at = LEFT + this.column(mhz * 1e6);
        const half = pen.measureText(number(mhz)).width / 2;
        pen.fillRect(at, y, 1, 4);
        if (at - half > Math.max(free, 30) && at + half < LEFT + this.columns + RIGHT) {
          pen.fillText(number(mhz), at, y + 12);
          free = at + half + 8;
        }
      }
    }
  }

  // As many as have room, at an even step.
  drawNames(pen, y) {
    Object.assign(pen, { fillStyle: colour("text"), textAlign: "center" });
    const shown = this.rising
      .map((channel) => [LEFT + this.column(this.grid.centers_hz[channel]), channel])
      .filter(([at]) => at > LEFT && at < LEFT + this.columns)
      .map(([at, channel]) => [at, channelName(this.grid, channel).slice(0, LONGEST_NAME)]);
    const room = NAME_LETTER_PX * Math.max(1, ...shown.map(([, name]) => name.length)) + 10;
    let free = -Infinity;
    for (const [at, name] of shown) {
      if (at < free || at + pen.measureText(name).width / 2 > LEFT + this.columns + RIGHT) continue;
      pen.fillText(name, at, y);
      free = at + room;
    }
  }

  #show(first, span) {
    this.first = Math.max(0, Math.min(first, this.length - span));
    this.end = this.first + span;
  }

  #findParts() {
    const { widths_hz: widthsHz } = this.grid;
    const parts = [];
    const longGapHz = widthsHz.reduce((sum, hz) => sum + hz, 4 * Math.max(...widthsHz));
    for (const channel of [...this.rising].sort((a, b) => this.lowsHz[a] - this.lowsHz[b])) {
      const [lowHz, highHz, last] = [this.lowsHz[channel], this.highsHz[channel], parts.at(-1)];
      if (last && lowHz - last.highHz <= longGapHz) last.highHz = Math.max(last.highHz, highHz);
      else parts.push({ lowHz, highHz });
    }
    const cutHz = CUT_SHARE * parts.reduce((sum, part) => sum + part.highHz - part.lowHz, 0);
    parts.reduce((place, part) => (part.place = place) + part.highHz - part.lowHz + cutHz, 0);
    return parts;
  }
}
