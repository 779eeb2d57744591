// Numbers as text.

const ABSENT = "–";
const compactFormat = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const fixed = (value, digits = 2) => (Number.isFinite(value) ? value.toFixed(digits) : ABSENT);
export const compact = (value) =>
  Number.isFinite(value) ? compactFormat.format(value).replace("K", "k").replace("B", "G") : ABSENT;
export const sigma = (variance) => (Number.isFinite(variance) ? Math.sqrt(variance) : null);

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return ABSENT;
  if (seconds < 1e-3) return `${fixed(seconds * 1e6, 0)} µs`;
  return seconds < 1 ? `${compact(seconds * 1e3)} ms` : `${compact(seconds)} s`;
}

// Null unless it is plainly one number. "4,5" could be four and a half, or a pair.
export function typedNumber(text) {
  const plain = text.trim().replace("−", "-");
  return /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) && Number.isFinite(Number(plain)) ? Number(plain) : null;
}

// The greatest 1, 2 or 5 times a power of ten that is no more than this.
export function roundDown(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return Number((power * ([5, 2].find((factor) => factor * power <= most) ?? 1)).toPrecision(1));
}
