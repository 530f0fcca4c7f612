// Which of several arrays is the matrix, and which the data, judged by their shapes.

const sizeOf = (shape) => shape.reduce((product, n) => product * n, 1);
const isMatrix = (shape) => shape.length === 2 && Math.min(...shape) > 1;

/** An operator has a row for each sample and is the larger. A basis is the smaller. */
const FITS = {
  operator: (own, data) => data.length <= 2 && data.includes(own[0]) && sizeOf(own) > sizeOf(data),
  basis: (own, data) => own.some((n) => data.includes(n)) && data.length > 2,
};

/** The name of the input that a task asks for beside its data, if shapes can tell the two apart. */
export const partnerOf = (asks) => asks.find((name) => name in FITS);

/** Of `[key, shape]` pairs, the key of the `partner`, and those of the data that fit it. */
export function sortOut(partner, arrays) {
  const known = arrays.filter(([, shape]) => shape);
  const matrices = known.filter(([, shape]) => isMatrix(shape));
  for (const [key, own] of matrices.sort(([, a], [, b]) => sizeOf(b) - sizeOf(a))) {
    const data = known.filter(([other, shape]) => other !== key && FITS[partner](own, shape));
    if (data.length) return { key, data: data.map(([other]) => other) };
  }
  return undefined;
}
