// Finding the word that a button changes, as `watch --changes` does. It reads a range again and
// again. Whatever changes while it learns is muted.

/** @import { Words } from "./types.js" */

import { explained, get } from "./api.js";

/** @typedef {{time: number, word: number, old: number, value: number}} Change */

const WORDS_AT_ONCE = 384; // These are six full frames.
const LEARNING_MS = 5000;
const LEARNING_PASSES = 2; // A word must be read again this often, however slow the line is.
const PAUSE_MS = 100; // between two passes
const CACHE_SECONDS = 0.4; // The bridge does not read a word again that it has read so recently.
const MOST_KEPT = 200; // changes
export const LONGEST_MINUTES = 10; // It takes much of the line's time, so it must not be forgotten.

export class ChangeFinder {
  /** @type {"learning" | "ready" | "stopped"} */
  phase = "learning";
  /** @type {Change[]} */
  changes = []; // The newest comes first.
  /** @type {Set<number>} */
  muted = new Set();
  holdSeconds = 0; // A change must last this long to be seen for certain.
  failure = "";
  #station;
  #first;
  #last;
  /** @type {Map<number, number>} */
  #values = new Map();

  /**
   * @param {string} station
   * @param {number} first word
   * @param {number} last word
   */
  constructor(station, first, last) {
    this.#station = station;
    this.#first = first;
    this.#last = last;
  }

  /**
   * @param {boolean} learns whether to mute what changes by itself
   * @param {() => void} progressed
   */
  async run(learns, progressed) {
    const endAt = Date.now() + LONGEST_MINUTES * 60_000;
    let learnedAt = Infinity;
    let passes = 0; // in a row, with an answer from the station
    while (this.phase !== "stopped" && Date.now() < endAt) {
      const began = Date.now();
      this.failure = await this.#pass(progressed).catch(explained);
      passes = this.failure ? 0 : passes + 1;
      this.holdSeconds = Math.ceil((Date.now() - began + PAUSE_MS) / 1000 + CACHE_SECONDS);
      if (passes === 1) learnedAt = Date.now() + LEARNING_MS;
      const hasLearned = learns ? passes > LEARNING_PASSES && Date.now() > learnedAt : passes > 0;
      if (this.phase === "learning" && hasLearned) this.phase = "ready";
      progressed();
      await new Promise((resolve) => setTimeout(resolve, this.failure ? 1000 : PAUSE_MS));
    }
    this.stop();
    progressed();
  }

  stop() {
    this.phase = "stopped";
  }

  /** @param {number} word */
  mute(word) {
    this.muted.add(word);
    this.changes = this.changes.filter((change) => change.word !== word);
  }

  /**
   * Read the whole range once. Returns why that gave no value, or else an empty text.
   * @param {() => void} progressed
   */
  async #pass(progressed) {
    let failure = "None of these words has a Good value.";
    for (let start = this.#first; start <= this.#last; start += WORDS_AT_ONCE) {
      if (this.phase === "stopped") return "";
      const count = Math.min(WORDS_AT_ONCE, this.#last + 1 - start);
      /** @type {Words} */
      const words = await get("memory", { station: this.#station, start, count });
      for (let word = start; word < start + count; word += 1) {
        const [value, quality] = words[word] ?? [null, ""];
        if (value === null || quality !== "Good") continue;
        this.#take(word, value);
        failure = "";
      }
      progressed();
    }
    return failure;
  }

  /**
   * @param {number} word
   * @param {number} value
   */
  #take(word, value) {
    const old = this.#values.get(word);
    this.#values.set(word, value);
    if (old === undefined || old === value) return;
    if (this.phase === "learning") this.muted.add(word);
    if (this.muted.has(word)) return;
    this.changes.unshift({ time: Date.now() / 1000, word, old, value });
    this.changes.splice(MOST_KEPT);
  }
}
