// The order form: a task or a method, its files and its parameters, all from the catalog.

import { fetchBlob, fetchJson, inspect } from "./api.js";
import { contentsField } from "./contents.js";
import { byId, element, notice, say } from "./dom.js";
import { fileField, parameterField, Unclear } from "./fields.js";
import { partnerOf, sortOut } from "./placing.js";
import { plain } from "./words.js";

const ABOUT_CONTENTS = ["invalid_read_option", "ambiguous_axes", "ambiguous_table"];
// More files than this are a batch, and are not looked through for a matrix.
const MOST_SORTED = 12;

/** The catalog's entry, and which of its uses the user has picked. */
let entry, use;
/** Each input's field and each parameter's text outlast a change of task, by their names. */
const [files, typed] = [new Map(), new Map()];
let params = new Map();
/** The names that an example has filled in, and the user has not changed since. */
const ofExample = new Set();
let sorting = Promise.resolve();
/** The files that sorting has put in a partner's field, which a later drop may replace. */
let placed;
/** A drop or a press that comes before the catalog waits for the form to be built. */
let markBuilt;
const built = new Promise((resolve) => (markBuilt = resolve));

const inputs = () => Object.keys(entry.inputs).map((name) => [name, inputField(name)]);

function inputField(name) {
  if (!files.has(name)) {
    const field = fileField(name, (chosen) => takeFiles(chosen, name));
    field.contents = contentsField(name);
    field.node.append(field.contents.node);
    files.set(name, field);
  }
  return files.get(name);
}

function setFiles(name, chosen) {
  const field = inputField(name);
  field.set(chosen);
  field.contents.describe(field.uploads()[0] ?? []);
  summarise();
}

export function offer(tasks, solvers) {
  const radios = tasks.map((task, index) => {
    const radio = element("input", { type: "radio", name: "task", checked: index === 0 });
    radio.onchange = () => {
      byId("method").value = "";
      choose(task, task.tasks[0]);
    };
    return element("label", { className: "task" }, radio, task.title);
  });
  const uses = solvers.flatMap((solver) => solver.tasks.map((own) => [solver, own]));
  uses.sort(([, a], [, b]) => a.rank - b.rank);
  const options = uses.map(
    ([solver, own], index) => new Option(`${own.title} (${solver.name})`, index),
  );
  byId("tasks").replaceChildren(...radios);
  byId("method").replaceChildren(new Option("Let recon choose", ""), ...options);
  byId("method").onchange = ({ target: { value } }) => {
    if (!value) return radios[0].click();
    for (const radio of radios) radio.firstChild.checked = false;
    choose(...uses[value]);
  };
  choose(tasks[0], tasks[0].tasks[0]);
  markBuilt();
}

function choose(newEntry, newUse) {
  dropExample();
  [entry, use] = [newEntry, newUse];
  const isCube = entry.outputs.result.kind === "components";
  for (const [name, field] of inputs()) {
    const { kind, description } = entry.inputs[name];
    field.describe(description);
    field.contents.playRole(name === "data" ? { isImage: kind === "image", isCube } : {});
  }
  // The voxel size is asked for beside the file, with its unit.
  const schemas = Object.entries(entry.params.properties).filter(([name]) => name !== "spacing");
  params = new Map(schemas.map(([name, schema]) => [name, paramField(name, schema)]));

  const fields = new Map([...params, ...inputs()]);
  const others = [...fields].filter(([name]) => !use.asks.includes(name));
  say("hint", use.hint);
  byId("asked").replaceChildren(...use.asks.map((name) => fields.get(name).node));
  byId("optional").replaceChildren(...others.map(([, field]) => field.node));
  say("run", entry.isTask ? entry.title : "Run");
  summarise();
  sorting = sortFiles();
}

function paramField(name, schema) {
  const field = parameterField(name, schema, entry.params.$defs);
  field.set(typed.get(name));
  field.node.oninput = field.node.onchange = () => {
    typed.set(name, field.text());
    ofExample.delete(name);
    summarise();
  };
  return field;
}

/** What is set under "Advanced" applies also while that is closed, so its heading counts it. */
function summarise() {
  const isSet = ([name, field]) =>
    !use.asks.includes(name) && (field.files ? field.files().length : field.text());
  const count = [...params, ...inputs()].filter(isSet).length;
  say("changed", count ? `(${count} set)` : "");
  byId("alike-control").hidden = inputField("data").uploads().length < 2;
  clearRefusal();
}

function dropExample() {
  for (const name of ofExample)
    if (name in entry.inputs) setFiles(name, []);
    else params.get(name).set(typed.get(name));
  ofExample.clear();
}

/** The user's own data end an example. Any other file only takes the place of the example's. */
export async function takeFiles(chosen, name) {
  await built;
  if ((name ?? "data") === "data") dropExample();
  ofExample.delete(name);
  setFiles(name ?? "data", chosen);
  if (!name) byId("run").focus();
  if (chosen.length) sorting = sortFiles((name ?? "data") === "data");
}

/** A matrix that came with its data, in the same drop or the same file, goes to its own field. */
async function sortFiles(isNewDrop = false) {
  const partner = partnerOf(use.asks);
  if (!partner) return;
  const [data, other] = ["data", partner].map(inputField);
  const [own, theirs, uploads] = [data.files(), other.files(), data.uploads()];
  const isCurrent = () => own === data.files() && theirs === other.files();
  const isSame = ([a], [b]) => a.name === b.name && a.size === b.size;
  const isFree = !theirs.length || (isNewDrop && theirs === placed);
  const place = (chosen) => {
    setFiles(partner, chosen);
    placed = other.files();
  };
  if (uploads.length > 1 && uploads.length <= MOST_SORTED && isFree) {
    const shapeOf = async (parts) => (await inspect(parts, {}).catch(() => ({}))).data?.shape;
    const found = sortOut(partner, [...(await Promise.all(uploads.map(shapeOf))).entries()]);
    if (!found || !isCurrent()) return;
    const moved = uploads[found.key].map(([, file]) => file);
    place(moved);
    setFiles(
      "data",
      own.filter((file) => !moved.includes(file)),
    );
  } else if (own.length === 1 && (isFree || isSame(own, theirs))) {
    const found = sortOut(partner, Object.entries((await data.contents.found()).arrays));
    if (!found || !isCurrent() || (!theirs.length && !entry.inputs[partner].required)) return;
    place(own);
    other.contents.pick(found.key);
    // Among several that fit, the user is asked.
    data.contents.pick(found.data.length === 1 ? found.data[0] : undefined);
  }
}

/** One order, or one for each file of the data. */
export async function readOrders() {
  await built;
  await sorting;
  clearRefusal();
  const others = inputs().flatMap(([name, field]) =>
    name === "data" ? [] : field.uploads().flat(),
  );
  const data = inputField("data").uploads();
  if (!data.length && !others.length)
    throw new Unclear("data", "Choose a file first, or try an example.");
  const given = [...params]
    .map(([name, field]) => [name, field.get()])
    .filter(([, value]) => value !== undefined);
  const answers = await Promise.all(
    inputs().map(async ([name, field]) => [name, await field.contents.get()]),
  );
  const read = Object.fromEntries(answers.filter(([, options]) => Object.keys(options).length));
  const partner = others.find(([name]) => name === partnerOf(use.asks))?.[1];
  const [own] = inputField("data").files();
  const isOneFile = partner && own?.name === partner.name && own.size === partner.size;
  if (isOneFile && read.data?.key === read[partnerOf(use.asks)]?.key)
    throw new Unclear("data", "Both inputs would be the same array. Choose another for the data.");
  const order = { solver: entry.name, isTask: entry.isTask, params: Object.fromEntries(given) };
  const orders = [{ ...order, read, parts: [...(data[0] ?? []), ...others] }];
  for (const parts of data.slice(1)) {
    const own = read.data && { data: await inputField("data").contents.get(parts) };
    orders.push({ ...order, read: { ...read, ...own }, parts: [...parts, ...others] });
  }
  return orders;
}

/** Fill the form with the example of the task or the method, and return that example's title. */
export async function loadExample() {
  await built;
  const asked = use;
  const path = entry.isTask
    ? `/v1/tasks/${entry.name}/example`
    : `/v1/solvers/${entry.name}/examples/${use.name}`;
  const example = await fetchJson(path);
  const fileOf = async (name) => [
    name,
    [new File([await fetchBlob(`${path}/${name}.npy`)], `example-${name}.npy`)],
  ];
  const own = new Map(await Promise.all(Object.keys(example.inputs).map(fileOf)));
  if (use !== asked) throw new Error("The task was changed before its example had come.");
  for (const [name, field] of params) field.set(example.params[name]);
  for (const [name] of inputs()) setFiles(name, own.get(name) ?? []);
  ofExample.clear();
  for (const name of [...own.keys(), ...params.keys()]) ofExample.add(name);
  return example.title;
}

function clearRefusal() {
  byId("refusal")?.remove();
  byId("order").querySelector("[aria-invalid]")?.removeAttribute("aria-invalid");
}

/** Put a refusal at the first field that it names, and the focus there too. */
export function showRefusal({ message, code, field }) {
  clearRefusal();
  const fields = new Map([...params, ...inputs()]);
  const named = [field, ...Array.from(message.matchAll(/['`](\w+)['`]/g), (match) => match[1])];
  const name = [...named, message.split(" ")[0]].find((own) => fields.has(own));
  const isUnclear = ABOUT_CONTENTS.includes(code);
  // The service's own remedy is a read option, for which this page has lists.
  const remedy = /(Choose with|With at most five axes).*/;
  const text = isUnclear
    ? message.replace(remedy, "Please answer the questions under the file.")
    : message;
  const node = Object.assign(notice(plain(text), true), { id: "refusal" });
  if (!name) return byId("buttons").before(node);
  const { node: box, contents, uploads } = fields.get(name);
  if (isUnclear && contents && !contents.node.hasChildNodes())
    contents.describe(uploads()[0] ?? [], true);
  if (/skip_|decimal|delimiter/.test(message))
    box.querySelector(".table")?.setAttribute("open", "");
  byId("advanced").open ||= byId("advanced").contains(box);
  box.querySelector(`#help-${name}`).before(node);
  const members = [...box.querySelectorAll(".members input")];
  const control =
    members.find((input) => named.includes(input.name)) ??
    (field && members.find((input) => input.value.includes(","))) ??
    byId(`field-${name}`);
  control.setAttribute("aria-invalid", "true");
  control.focus();
  node.scrollIntoView({ block: "nearest" });
}
