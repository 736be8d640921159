// Helpers that build and update elements. They set text and never markup, so that nothing from a
// stream can become HTML.

export const byId = (id) => document.getElementById(id);
export const fromTemplate = (id) => byId(id).content.cloneNode(true);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Sets the text only if it differs, or a screen reader would repeat it and a selection be lost. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Sets the text, and hides the node while there is none. */
export function showText(node, text) {
  setText(node, text ?? "");
  node.hidden = !text;
}
