// Asks, with lists and fields, what a file cannot say: which array, which axes, what voxel size.

import { inspect } from "./api.js";
import { element, fillSelect } from "./dom.js";
import { inWords } from "./words.js";

// A larger file is not sent twice unless the service turns out to need an answer.
const LARGEST_UNASKED = 200e6;
const AXES = { X: "X (across)", Y: "Y (down)", Z: "Z (depth)", C: "Channel or band", T: "Time" };
const MICROMETRES = { µm: 1, nm: 1e-3, mm: 1e3, cm: 1e4, m: 1e6 };
const UNITS = [...Object.keys(MICROMETRES), "arcsec", "deg"];
const unitOf = ({ unit }) => ({ um: "µm", micron: "µm" })[unit] ?? unit;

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

const choice = (options, selected) => fillSelect(element("select"), options, selected);

/** The questions about the input `name`. Answers outlast a change of task, and `get` gives them. */
export function contentsField(name) {
  const node = element("div", { className: "contents" });
  let [parts, questions, found, role] = [[], [], { arrays: {} }, {}];
  let pending = Promise.resolve();
  let latest = 0;
  const applying = () => questions.filter(({ applies }) => !applies || applies(role));

  function show() {
    const hadFocus = node.contains(document.activeElement);
    node.replaceChildren(...applying().map((question) => question.node));
    if (hadFocus) node.querySelector("select")?.focus();
  }

  async function ask(key) {
    const ticket = ++latest;
    const answer = await inspect(parts, key ? { [name]: { key } } : {}).then(
      (all) => all[name],
      // The submission will say what is wrong with the file.
      () => ({ arrays: {}, format: /\.(csv|tsv|txt|dat)$/i.test(parts[0]?.[1].name) && "csv" }),
    );
    if (ticket !== latest) return;
    found = answer;
    const rank = found.shape?.length;
    const only = (applies, question) => question && { ...question, applies };
    questions = [
      arrayQuestion(found, key, pick),
      only(({ isImage }) => isImage, rank > 2 && found.axes !== "YXC" && axesQuestion(found)),
      only(({ isCube }) => isCube, rank === 2 && bandsQuestion(found)),
      only(({ isImage, isCube }) => isImage && !isCube, rank > 1 && voxelQuestion(found)),
      found.format === "csv" && tableQuestion(),
    ].filter(Boolean);
    show();
  }

  const pick = (key) => (pending = ask(key));

  return {
    node,
    pick,
    describe(own, isNeeded = false) {
      [parts, questions, found] = [own, [], { arrays: {} }];
      show();
      latest++;
      const isWorthIt = parts.length && (isNeeded || parts[0][1].size < LARGEST_UNASKED);
      pending = isWorthIt ? ask() : Promise.resolve();
    },
    playRole(own) {
      role = own;
      show();
    },
    async found() {
      await pending;
      return found;
    },
    /** The read options for the file that was described, or for `another` of its batch. */
    async get(another) {
      await pending;
      const lookAt = async () =>
        another ? ((await inspect(another, {}).catch(() => ({})))[name] ?? {}) : found;
      const answers = await Promise.all(applying().map((question) => question.get(lookAt)));
      return Object.assign({}, ...answers);
    },
  };
}

/** The read options that the messages about a text table speak of. */
function tableQuestion() {
  const marks = (...pairs) => choice([["", "Automatic"], ...pairs]);
  const fields = {
    skip_rows: Object.assign(numberField(), { step: 1 }),
    skip_columns: Object.assign(numberField(), { step: 1 }),
    delimiter: marks([",", "Comma"], [";", "Semicolon"], ["\t", "Tab"], [" ", "Blanks"]),
    decimal: marks([".", "Point"], [",", "Comma"]),
  };
  const labels = Object.entries(fields).map(([name, field]) => asked(inWords(name), field));
  const given = () => Object.entries(fields).filter(([, field]) => field.value);
  const valueOf = (field) => (field.type === "number" ? Number(field.value) : field.value);
  return {
    node: element(
      "details",
      { className: "table" },
      element("summary", {}, "How the table is read"),
      element("div", { className: "members" }, ...labels),
    ),
    get: () => Object.fromEntries(given().map(([name, field]) => [name, valueOf(field)])),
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

/** For a cube that is stored as a table: which way its bands run, or what image its pixels make. */
function bandsQuestion({ grid, shape }) {
  const bands = choice([
    ["", "Automatic"],
    ["XC", `Each row, of ${shape[1]} bands`],
    ["CX", `Each column, of ${shape[0]} bands`],
  ]);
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
      "What is a spectrum here, and do the spectra make an image?",
      asked("One spectrum is", bands),
      asked("Order of the pixels", order),
      asked("Rows", rows),
      asked("Columns", columns),
    ),
    get() {
      const image = [rows.value, columns.value].map(Number);
      if (image.every(Boolean)) return { shape: image, order: order.value };
      return bands.value ? { axes: bands.value } : {};
    },
  };
}

/** What is typed holds for every file of a batch. Along the other axes, each keeps its own size. */
function voxelQuestion(found) {
  const { shape, axes, voxel_size: stated } = found;
  const isDeep = axes?.includes("Z") || (shape.length > 2 && axes !== "YXC");
  const fields = [...(isDeep ? "XYZ" : "XY")].map((axis) => [axis, numberField(stated[axis])]);
  const own = unitOf(found);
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
  const edited = new Set();
  node.oninput = ({ target }) => edited.add(target);
  return {
    node,
    async get(lookAt) {
      if (!edited.size) return {};
      const [file, unit] = [await lookAt(), select.value];
      const factor = unitOf(file) === unit ? 1 : MICROMETRES[unitOf(file)] / MICROMETRES[unit];
      const stepOf = (axis, field) =>
        edited.has(field) || edited.has(select)
          ? Number(field.value)
          : file.voxel_size?.[axis] * factor;
      const steps = fields.map(([axis, field]) => [axis, stepOf(axis, field)]);
      const known = steps.filter(([, step]) => step);
      return known.length ? { voxel_size: Object.fromEntries(known), unit } : {};
    },
  };
}
