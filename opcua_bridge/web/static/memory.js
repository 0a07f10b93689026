// The view of a panel's memory: a page of words, the chosen word, and the search for changes.

/** @import { Place } from "./place.js" */
/** @import { Status, Value, View, Words } from "./types.js" */
/** @import { Selection } from "./word.js" */

import { get, readValues } from "./api.js";
import { ChangeLog } from "./change-log.js";
import { el, show } from "./dom.js";
import { wordName } from "./format.js";
import { bar, button, choices, searchBox, toneOf } from "./parts.js";
import { remember } from "./place.js";
import { showStationHead } from "./station.js";
import { addressOf, hex, wordCard, wordIn } from "./word.js";

const PAGE_WORDS = 100;
const FLASH_MS = 900;
const NARROW_PX = 560;
const FORMAT_LABELS = { hex: "Hex", decimal: "Decimal", bits: "Bits" };

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export const memoryView = (place, refresh) => new MemoryView(place, refresh);

class MemoryView {
  interval = 500;
  #name;
  #refresh;
  #head = el("section");
  #tools = el("span", { class: "group push" });
  #grid = el("table", { class: "grid", onkeydown: (event) => this.#keyPressed(event) });
  #wordCard = el("section", { class: "word" });
  #changeLog;
  #body;

  #size = 0;
  #mayWrite = false;
  #format = "hex";
  /** @type {Selection} */
  #selection;
  /** @type {Words} */
  #words = {};
  /** @type {Map<number, number>} */
  #changedAt = new Map();
  /** @type {Value[]} */
  #chosenValues = [];

  /**
   * @param {Place} place
   * @param {() => void} refresh
   */
  constructor({ name, query }, refresh) {
    this.title = `${name}, memory`;
    this.#name = name;
    this.#refresh = refresh;
    this.#selection = { word: wordIn(query.get("word") ?? "") ?? 0, bit: null };
    const goTo = searchBox("Go to an address", "", () => {
      const word = wordIn(goTo.value);
      if (word !== null) this.#select(word, null);
    });
    this.#changeLog = new ChangeLog(name, (word, bit) => {
      this.#select(word, bit);
      this.#wordCard.scrollIntoView({ block: "nearest" });
    });
    const gridCard = el("section", { class: "words" }, bar(goTo, this.#tools), this.#grid);
    this.#body = el("div", { class: "memory" }, this.#changeLog.root, this.#wordCard, gridCard);
    this.root = el("div", {}, this.#head, this.#body);
  }

  /** @param {Status} status */
  async update(status) {
    this.#size = showStationHead(this.#head, status, this.#name, "Memory")?.size ?? 0;
    this.#body.hidden = !this.#size;
    if (!this.#size) return;
    this.#mayWrite = status.may_write.includes(this.#name);
    this.#changeLog.fitTo(this.#size);
    this.#selection.word = Math.min(this.#selection.word, this.#size - 1);

    this.#take(await get("memory", { station: this.#name, start: this.#start, count: PAGE_WORDS }));
    // The word has just been read, so this costs the line nothing.
    const names = new Set([wordName(this.#selection.word), addressOf(this.#selection)]);
    this.#chosenValues = await readValues(this.#name, [...names]);
    this.#draw();
  }

  close() {
    this.#changeLog.stop();
  }

  /** The first word of the page that has the chosen one. */
  get #start() {
    return Math.floor(this.#selection.word / PAGE_WORDS) * PAGE_WORDS;
  }

  /** How many words stand in one row. */
  get #across() {
    const isNarrow = this.#grid.clientWidth < NARROW_PX;
    if (this.#format === "bits") return isNarrow ? 1 : 4;
    return isNarrow ? 5 : 10;
  }

  /** @param {Words} words */
  #take(words) {
    for (const word of Object.keys(words).map(Number)) {
      const old = this.#words[word]?.[0] ?? null;
      const value = words[word]?.[0] ?? null;
      if (old !== null && value !== null && old !== value) this.#changedAt.set(word, Date.now());
    }
    this.#words = words;
  }

  /**
   * @param {number} word
   * @param {number | null} bit
   */
  #select(word, bit) {
    this.#selection = { word: Math.max(0, Math.min(word, this.#size - 1)), bit };
    remember({ word: wordName(this.#selection.word) });
    this.#draw();
    this.#refresh();
  }

  /** @param {KeyboardEvent} event */
  #keyPressed(event) {
    /** @type {Record<string, number>} */
    const steps = {
      ArrowLeft: -1,
      ArrowRight: 1,
      ArrowUp: -this.#across,
      ArrowDown: this.#across,
      PageUp: -PAGE_WORDS,
      PageDown: PAGE_WORDS,
    };
    if (!(event.key in steps)) return;
    event.preventDefault();
    this.#select(this.#selection.word + steps[event.key], null);
    const chosen = this.#grid.querySelector('[aria-pressed="true"]');
    if (chosen instanceof HTMLElement) chosen.focus();
  }

  #draw() {
    const start = this.#start;
    const end = Math.min(start + PAGE_WORDS, this.#size);
    show(
      this.#tools,
      choices(FORMAT_LABELS, this.#format, (format) => {
        this.#format = format;
        this.#draw();
      }),
      button("Previous", () => this.#select(start - PAGE_WORDS, null), { disabled: start === 0 }),
      button("Next", () => this.#select(end, null), { disabled: end === this.#size }),
    );
    const steps = [...Array(this.#across).keys()];
    const rows = [
      el(
        "tr",
        {},
        el("th"),
        steps.map((step) => el("th", {}, `+${step}`)),
      ),
    ];
    for (let first = start; first < end; first += steps.length) {
      const cells = steps.map((step) =>
        el("td", {}, first + step < end && this.#cell(first + step)),
      );
      rows.push(el("tr", {}, el("th", { scope: "row" }, wordName(first)), cells));
    }
    show(this.#grid, el("tbody", {}, rows));
    const card = wordCard({
      station: this.#name,
      selection: this.#selection,
      values: this.#chosenValues,
      mayWrite: this.#mayWrite,
      select: (word, bit) => this.#select(word, bit),
    });
    show(this.#wordCard, card);
  }

  /** @param {number} word */
  #cell(word) {
    const [value, quality] = this.#words[word] ?? [null, "not read"];
    const changedAt = this.#changedAt.get(word) ?? 0;
    const isChosen = word === this.#selection.word;
    let tone = value ? "strong" : "muted";
    if (quality !== "Good" && word in this.#words) tone = toneOf(quality);
    // A new key makes a new element, which restarts the flash.
    const flash = { class: Date.now() - changedAt < FLASH_MS && "flash", "data-key": changedAt };
    const attributes = {
      class: tone,
      title: `${wordName(word)}: ${quality}`,
      "aria-pressed": String(isChosen),
      tabindex: isChosen ? 0 : -1,
      onclick: () => this.#select(word, null),
    };
    return el("button", attributes, el("span", flash, value === null ? "–" : this.#spelt(value)));
  }

  /** @param {number} value */
  #spelt(value) {
    if (this.#format === "hex") return hex(value);
    if (this.#format === "decimal") return String(value);
    const digits = value.toString(2).padStart(16, "0");
    return digits.replace(/.{4}(?=.)/g, "$& ");
  }
}
