// A question that must be answered before the page can be used again.

/** @import { Child } from "./dom.js" */

import { el } from "./dom.js";

/**
 * Open a dialog. Escape closes it, and the focus then returns to where it was.
 * @param {string} title
 * @param {Child[]} content
 */
export function openDialog(title, ...content) {
  const dialog = el("dialog", { "aria-label": title }, el("h2", {}, title), ...content);
  const close = () => dialog.close();
  addEventListener("hashchange", close);
  dialog.addEventListener("close", () => {
    removeEventListener("hashchange", close);
    dialog.remove();
  });
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * Make a form whose `submit` cannot run twice at once, however often it is clicked.
 * @param {() => Promise<void>} submit
 * @param {Child[]} content
 */
export function form(submit, ...content) {
  let isBusy = false;

  /** @param {SubmitEvent} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    try {
      await submit();
    } finally {
      isBusy = false;
    }
  }

  return el("form", { onsubmit }, ...content);
}
