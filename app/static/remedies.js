// The remedy of a warning, as the text of a button and the parameters to run the job again with.

const smoother = ({ strength = 1 }) => ({ strength: 2 * strength });

const REMEDIES = {
  psf_adjusted: ["Use my PSF as it is", () => ({ refine_psf: false })],
  psf_off_center: ["Centre the PSF", () => ({ recenter_psf: true })],
  pixel_size_mismatch: ["Do not resample the PSF", () => ({ psf_spacing: 1 })],
  samples_screened: ["Keep those samples", () => ({ screen: false })],
  no_blur_found: [
    "Sharpen it a little anyway",
    () => ({ psf_model: { type: "gaussian", sigma: 0.9 } }),
  ],
  reference_mismatch: ["Ignore the reference", () => ({ reference: "average" })],
  ill_conditioned_basis: ["Keep the spectra that are present", () => ({ components: "auto" })],
  coarse_noise: ["Keep the texture", () => ({ correlation: 0 })],
  texture_kept: ["Treat the grain as noise", () => ({ correlation: 0.7 })],
  poor_fit: ["Make it smoother", smoother],
  flat_solution: ["Make it sharper", ({ strength = 1 }) => ({ strength: strength / 2 })],
  max_iter: ["Run it for longer", ({ max_iter: most = 1000 }) => ({ max_iter: 4 * most })],
};

/** `{label, changes}`, if the warning has a remedy whose parameters the job's task or method has. */
export function remedyFor({ code }, job, entry) {
  const [label, change] = Object.hasOwn(REMEDIES, code) ? REMEDIES[code] : [];
  const changes = change?.(job.params);
  const applies = changes && Object.keys(changes).every((name) => name in entry.params.properties);
  return applies ? { label, changes } : undefined;
}
