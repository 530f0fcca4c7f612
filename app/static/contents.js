// Asks, with lists and fields, what a file cannot say: which array, which axes, what voxel size.

import { inspect } from "./api.js";
import { element } from "./dom.js";

// A larger file is not sent twice unless the service turns out to need an answer.
const LARGEST_UNASKED = 200e6;
const AXES = { X: "X (across)", Y: "Y (down)", Z: "Z (depth)", C: "Channel or band", T: "Time" };
const UNITS = ["µm", "nm", "mm", "cm", "m", "arcsec", "deg"];

const asked = (text, control) => element("label", { className: "quiet" }, text, control);
const numberField = (value) =>
  element("input", { type: "number", step: "any", min: 0, value: value ?? "" });
const group = (legend, ...labels) =>
  element(
    "fieldset",
    {},
    element("legend", { className: "quiet" }, legend),
    element("div", { className: "members" }, ...labels),
  );

function choice(options, selected) {
  return element(
    "select",
    {},
    ...options.map(([value, text]) => new Option(text, value, false, value === selected)),
  );
}

/** The questions about the input `name`. `get` gives its read options. */
export function contentsField(name, isImage, isCube) {
  const node = element("div", { className: "contents" });
  let answers = [];
  let pending = Promise.resolve();
  let latest = 0;

  async function ask(parts, key, ticket) {
    const found = await inspect(parts, key ? { [name]: { key } } : {}).then(
      (all) => all[name],
      // The submission will say what is wrong with the file.
      () => ({ arrays: {} }),
    );
    if (ticket !== latest) return;
    const questions = [
      arrayQuestion(found, key, (picked) => (pending = ask(parts, picked, ++latest))),
      isImage && found.shape?.length > 2 && found.axes !== "YXC" && axesQuestion(found),
      isCube && found.shape?.length === 2 && gridQuestion(found),
      isImage && !isCube && found.shape?.length > 1 && voxelQuestion(found),
    ].filter(Boolean);
    const hadFocus = node.contains(document.activeElement);
    answers = questions.map((question) => question.get);
    node.replaceChildren(...questions.map((question) => question.node));
    if (hadFocus) node.querySelector("select")?.focus();
  }

  return {
    node,
    describe(parts, isNeeded = false) {
      answers = [];
      node.replaceChildren();
      const isWorthIt = parts.length && (isNeeded || parts[0][1].size < LARGEST_UNASKED);
      latest++;
      pending = isWorthIt ? ask(parts, undefined, latest) : Promise.resolve();
      return pending;
    },
    async get() {
      await pending;
      return Object.assign({}, ...answers.map((answer) => answer()));
    },
  };
}

function arrayQuestion({ arrays, shape }, key, onchange) {
  const entries = Object.entries(arrays).filter(([, size]) => size.some((n) => n > 1));
  if (entries.length < 2) return;
  const plain = entries.find(([, size]) => String(size) === String(shape))?.[0];
  const options = entries.map(([name, size]) => [name, `${name} (${size.join(" × ")})`]);
  const select = choice([["", "Choose one"], ...options], key ?? plain);
  select.onchange = () => onchange(select.value);
  return {
    node: asked("Which array?", select),
    get: () => (select.value ? { key: select.value } : {}),
  };
}

function axesQuestion({ shape, axes }) {
  const stated = shape.map((_, index) => (axes?.[index] in AXES ? axes[index] : ""));
  const selects = stated.map((letter) =>
    choice([["", "Automatic"], ...Object.entries(AXES)], letter),
  );
  const labels = selects.map((select, index) =>
    asked(`Axis ${index + 1}, of ${shape[index]}`, select),
  );
  return {
    node: group("What is each axis?", ...labels),
    get() {
      const given = selects.map((select) => select.value);
      if (String(given) === String(stated)) return {};
      // What is left open is space, from the last axis on.
      const free = [..."XYZ"].filter((letter) => !given.includes(letter));
      return {
        axes: given
          .reverse()
          .map((letter) => letter || (free.shift() ?? "?"))
          .reverse()
          .join(""),
      };
    },
  };
}

/** For a cube that is stored as a table of bands by pixels. */
function gridQuestion({ grid }) {
  const [rows, columns] = [0, 1].map((axis) => numberField(grid?.[axis]));
  const order = choice(
    [
      ["F", "By columns"],
      ["C", "By rows"],
    ],
    "F",
  );
  return {
    node: group(
      "If the pixels are a list, what image do they make?",
      asked("Rows", rows),
      asked("Columns", columns),
      asked("Order", order),
    ),
    get: () =>
      rows.value && columns.value
        ? { shape: [Number(rows.value), Number(columns.value)], order: order.value }
        : {},
  };
}

function voxelQuestion({ shape, axes, voxel_size: stated, unit }) {
  const isDeep = axes?.includes("Z") || (shape.length > 2 && axes !== "YXC");
  const fields = [...(isDeep ? "XYZ" : "XY")].map((axis) => [axis, numberField(stated[axis])]);
  const own = { um: "µm", micron: "µm" }[unit] ?? unit;
  const select = choice(
    UNITS.map((name) => [name, name]),
    own,
  );
  const isKnown = UNITS.includes(own);
  const labels = [
    ...fields.map(([axis, field]) => asked(`Size along ${axis}`, field)),
    asked("Unit", select),
  ];
  const node = element(
    "details",
    { open: isDeep },
    element("summary", {}, isDeep ? "Voxel size" : "Pixel size"),
    element("div", { className: "members" }, ...labels),
  );
  if (!isKnown) for (const [, field] of fields) field.value = "";
  let isEdited = false;
  node.oninput = () => (isEdited = true);
  const steps = () =>
    fields.filter(([, field]) => field.value).map(([axis, field]) => [axis, Number(field.value)]);
  return {
    node,
    get: () =>
      isEdited && steps().length
        ? { voxel_size: Object.fromEntries(steps()), unit: select.value }
        : {},
  };
}
