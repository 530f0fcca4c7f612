// Building elements. Text only ever becomes text nodes, so nothing a user sends is read as HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function fillSelect(select, values, selected) {
  select.replaceChildren(
    ...values.map((value) => new Option(value, value, false, value === selected)),
  );
}

/** A name from the API, such as `max_iter` or `psf`, as a label. */
export function inWords(name) {
  const words = name.replaceAll("_", " ").replace("psf", "PSF");
  return words[0].toUpperCase() + words.slice(1);
}

export function brief(value) {
  if (Array.isArray(value) && value.length > 32) return `${value.length} values`;
  if (Array.isArray(value)) return `[${value.map(brief).join(", ")}]`;
  if (value && typeof value === "object")
    return Object.entries(value)
      .map(([name, own]) => (name === "type" ? own : `${name} ${brief(own)}`))
      .join(", ");
  return typeof value === "number" ? String(Number(value.toPrecision(4))) : String(value);
}

export function showBlob(image, blob) {
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(blob);
}
