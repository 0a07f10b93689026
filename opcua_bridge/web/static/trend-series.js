// The values of one tag of a trend. They come from history. A tag that has none gets what this
// page sees while it is open.

/** @import { Value } from "./types.js" */

import { Refusal, get, readValues } from "./api.js";
import { canBePlotted } from "./trend-choice.js";

/**
 * @typedef {{from: number, to: number}} TimeSpan
 *
 * @typedef {object} Period Only Good values count. With none, its three numbers are null.
 * @property {number} from
 * @property {number} to
 * @property {number | null} low
 * @property {number | null} high
 * @property {number | null} last What stands at its end.
 * @property {boolean} gap It had no Good value for some of its time.
 */

const HISTORY_TIMEOUT_MS = 60_000;
const MOST_LIVE_PERIODS = 3600;
const LONGEST_LIVE_PERIOD = 4; // seconds; after a longer pause, nothing is known in between
const SHORTEST_REST = 2; // seconds between two reads of history
const LONGEST_REST = 30;

export class Series {
  /** @type {Value | undefined} */
  tag;
  /** @type {Period[]} */
  periods = [];
  problem = "";
  #station;
  #tagName;
  #loadedFor = "";
  #dueAt = 0;

  /** @param {string} name The station's name, a dot, and the tag's name. */
  constructor(name) {
    this.name = name;
    const [station, ...rest] = name.split(".");
    this.#station = station;
    this.#tagName = rest.join(".");
  }

  /**
   * @param {{seconds: number, end: number | null}} wanted With no end, it reaches to the present.
   * @param {number} now on the bridge's clock
   */
  async update(wanted, now) {
    try {
      if (!this.tag?.history) await this.#readPresent(now);
      if (this.tag?.history) await this.#readHistory(wanted, now);
      this.problem = "";
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      this.problem = error.message;
      this.periods = [];
      this.#loadedFor = "";
    }
  }

  /** @param {number} now */
  async #readPresent(now) {
    const [tag] = await readValues(this.#station, [this.#tagName]);
    if (!tag) throw new Refusal("There is no such tag.");
    if (!canBePlotted(tag)) throw new Refusal("A text or an array has no trend.");
    this.tag = tag;
    if (tag.history) return;
    const previous = this.periods.at(-1);
    const follows = previous && previous.to <= now && now - previous.to < LONGEST_LIVE_PERIOD;
    const value = numberOf(tag);
    const from = follows ? previous.to : now;
    if (previous && !follows) {
      this.periods.push({
        from: previous.to,
        to: now,
        low: null,
        high: null,
        last: null,
        gap: true,
      });
    }
    this.periods.push({ from, to: now, low: value, high: value, last: value, gap: false });
    this.periods = this.periods.slice(-MOST_LIVE_PERIODS);
  }

  /**
   * @param {{seconds: number, end: number | null}} wanted
   * @param {number} now
   */
  async #readHistory({ seconds, end }, now) {
    const key = `${seconds} ${end}`;
    if (key === this.#loadedFor && Date.now() < this.#dueAt) return;
    const query = { station: this.#station, name: this.#tagName, seconds, end: end ?? 0 };
    /** @type {{start: number, step: number, points: [number, number, number, boolean][]}} */
    const { start, step, points } = await get("trend", query, HISTORY_TIMEOUT_MS);
    this.periods = points.map(([low, high, last, gap], index) => {
      return { from: start + index * step, to: start + (index + 1) * step, low, high, last, gap };
    });
    this.#loadedFor = key;
    const isAllPast = end !== null && end < now - SHORTEST_REST;
    const rest = Math.min(Math.max(step, SHORTEST_REST), LONGEST_REST);
    this.#dueAt = isAllPast ? Infinity : Date.now() + rest * 1000;
  }

  /** @param {TimeSpan} span */
  periodsIn({ from, to }) {
    return this.periods.filter((period) => period.to > from && period.from <= to);
  }

  /** @param {number} time */
  periodAt(time) {
    return this.periods.findLast((period) => period.from <= time && time <= period.to);
  }

  /**
   * Spell a value with the name of its state, if it has one.
   * @param {number} value
   */
  spelt(value) {
    const state = this.tag?.states[value];
    if (state) return state;
    if (this.tag?.type === "Boolean") return value ? "true" : "false";
    return numberText(value, this.tag?.type);
  }
}

/**
 * Leave out the digits that are only the noise of a floating-point number.
 * @param {number} value
 * @param {string} [type]
 */
export function numberText(value, type) {
  if (type === "Float") return String(Number(value.toPrecision(7)));
  return Number.isInteger(value) ? String(value) : String(Number(value.toPrecision(12)));
}

/**
 * Return the lowest and the highest Good value, or null if there is none.
 * @param {Period[]} periods
 */
export function extentOf(periods) {
  let low = Infinity;
  let high = -Infinity;
  for (const period of periods) {
    low = Math.min(low, period.low ?? low);
    high = Math.max(high, period.high ?? high);
  }
  return low <= high ? { low, high } : null;
}

/** @param {Value} tag */
function numberOf({ value, quality, type }) {
  if (quality !== "Good") return null;
  const number = type === "Boolean" ? Number(value === "true") : Number(value);
  return Number.isFinite(number) ? number : null;
}
