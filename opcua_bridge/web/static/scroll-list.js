// A list of any length, whose rows may have any height.
//
// The rows are kept in blocks. Only a block near the screen has its rows. Any other is an empty
// box of the height that it last had, or of a guessed one.

import { el, show } from "./dom.js";

const BLOCK_ROWS = 25;
const FIRST_GUESS_PX = 40; // for a row
const ROWS = '[role="listitem"]';
const CONTROLS = "button, a[href]";

export class ScrollList {
  #total = 0;
  /** @type {HTMLElement[]} */
  #blocks = [];
  #rowHeight = FIRST_GUESS_PX;

  /** @param {string} label */
  constructor(label) {
    this.root = el("div", { role: "list", "aria-label": label, onkeydown: moveFocus });
  }

  /**
   * @param {number} total
   * @param {(index: number) => HTMLElement | undefined} rowAt It gives none if it has yet to come.
   */
  show(total, rowAt) {
    const focused = this.#rows.findIndex((row) => row.contains(document.activeElement));
    this.#resize(total);
    const near = new Set(this.#nearBlocks());
    for (const [number, block] of this.#blocks.entries()) {
      const isWanted = near.has(number) || block.contains(document.activeElement);
      const rows = isWanted ? this.#indexesOf(number).map(rowAt) : [];
      if (isWanted && rows.every(Boolean)) this.#fill(block, rows);
      else if (block.firstChild) this.#empty(block);
    }
    if (focused >= 0 && !this.root.contains(document.activeElement)) this.#focusNear(focused);
  }

  /** The rows that are in the page at present. */
  get #rows() {
    return [...this.root.querySelectorAll(ROWS)];
  }

  /**
   * The control that had the focus is gone, as Acknowledge is once it has been used.
   * @param {number} place among the rows that are in the page
   */
  #focusNear(place) {
    const rows = this.#rows;
    const control = (rows[place] ?? rows.at(-1))?.querySelector(CONTROLS);
    if (control instanceof HTMLElement) control.focus({ preventScroll: true });
  }

  /** The rows that `show` will ask for. */
  get nearRows() {
    const near = this.#nearBlocks();
    const first = near[0] ?? 0;
    return { start: first * BLOCK_ROWS, count: (near.length + 1) * BLOCK_ROWS };
  }

  /** The indexes of the rows that can be seen. */
  get rowsOnScreen() {
    const indexes = [];
    for (const number of this.#nearBlocks()) {
      for (const [place, row] of [...this.#blocks[number].children].entries()) {
        if (isWithin(row, 0)) indexes.push(number * BLOCK_ROWS + place);
      }
    }
    return indexes;
  }

  /** @param {number} total */
  #resize(total) {
    if (total === this.#total) return;
    this.#total = total;
    const count = Math.ceil(total / BLOCK_ROWS);
    for (const surplus of this.#blocks.splice(count)) surplus.remove();
    while (this.#blocks.length < count) {
      this.#blocks.push(this.root.appendChild(el("div", { role: "presentation" })));
    }
    for (const [number, block] of this.#blocks.entries()) {
      if (block.firstChild) continue;
      block.style.height = `${this.#indexesOf(number).length * this.#rowHeight}px`;
    }
  }

  #nearBlocks() {
    return [...this.#blocks.keys()].filter((number) => isWithin(this.#blocks[number], innerHeight));
  }

  /** @param {number} number of a block */
  #indexesOf(number) {
    const first = number * BLOCK_ROWS;
    const length = Math.min(BLOCK_ROWS, this.#total - first);
    return Array.from({ length }, (_, place) => first + place);
  }

  /**
   * @param {HTMLElement} block
   * @param {(HTMLElement | undefined)[]} rows
   */
  #fill(block, rows) {
    show(block, rows);
    block.style.height = "";
    this.#rowHeight = block.offsetHeight / rows.length;
  }

  /** @param {HTMLElement} block */
  #empty(block) {
    block.style.height = `${block.offsetHeight}px`;
    block.replaceChildren();
  }
}

/**
 * @param {Element} element
 * @param {number} margin How many pixels above or below the screen still count.
 */
function isWithin(element, margin) {
  const { top, bottom } = element.getBoundingClientRect();
  return bottom > -margin && top < innerHeight + margin;
}

/**
 * The arrow keys go to the row above or below.
 * @param {KeyboardEvent & {target: Element, currentTarget: Element}} event
 */
function moveFocus(event) {
  if (event.key !== "ArrowDown" && event.key !== "ArrowUp") return;
  const rows = [...event.currentTarget.querySelectorAll(ROWS)];
  const present = rows.findIndex((row) => row.contains(event.target));
  const next = rows[event.key === "ArrowDown" ? present + 1 : present - 1];
  const control = next?.querySelector(CONTROLS);
  if (control instanceof HTMLElement) {
    event.preventDefault();
    control.focus();
  }
}
