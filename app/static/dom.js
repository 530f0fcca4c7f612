// Building elements. Text only ever becomes text nodes, so nothing a user sends is read as HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter(Boolean));
  return node;
}

/** Each option is a value, or a value and its text. */
export function fillSelect(select, options, selected) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  select.replaceChildren(
    ...pairs.map(([value, text]) => new Option(text, value, false, value === selected)),
  );
  return select;
}

export const notice = (text, isBad) =>
  element("p", { className: isBad ? "notice bad" : "notice", role: isBad ? "alert" : null }, text);

/** Text that is set again is announced again, so it is set only when it has changed. */
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const drawn = new Map();

/** Call `draw` only if `key` is not what it was, which keeps the focus where the user has put it. */
export function whenChanged(part, key, draw) {
  if (drawn.has(part) && drawn.get(part) === key) return;
  drawn.set(part, key);
  draw();
}

/** A handler that ignores further presses while it runs. Unlike `disabled`, that keeps the focus. */
export function action(button, work, onError) {
  return async (event) => {
    event.preventDefault();
    if (button.ariaDisabled === "true") return;
    button.ariaDisabled = "true";
    await work().catch(onError);
    button.ariaDisabled = null;
  };
}

export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
