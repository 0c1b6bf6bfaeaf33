// The numbers that the page holds, with the arrays of `_packing.py` unpacked.

const ARRAYS = {
  int8: Int8Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  int32: Int32Array,
  float32: Float32Array,
  float64: Float64Array,
};

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return bytes;
}

// The numbers' first bytes come first, then their second ones, and so on.
function fromPlanes(planes, Type) {
  const size = Type.BYTES_PER_ELEMENT;
  const count = planes.length / size;
  const bytes = new Uint8Array(planes.length);
  for (let plane = 0; plane < size; plane++) {
    for (let i = 0; i < count; i++) bytes[i * size + plane] = planes[plane * count + i];
  }
  return new Type(bytes.buffer);
}

async function unpack({ type, packed }) {
  const content = new Response(new Response(fromBase64(packed)).body.pipeThrough(new DecompressionStream("deflate")));
  return type === "texts" ? content.json() : fromPlanes(new Uint8Array(await content.arrayBuffer()), ARRAYS[type]);
}

async function unpackWithin(holder) {
  const parts = Object.entries(holder).filter(([, part]) => part && typeof part === "object");
  await Promise.all(
    parts.map(async ([name, part]) => {
      if ("packed" in part) holder[name] = await unpack(part);
      else await unpackWithin(part);
    }),
  );
}

export const DATA = JSON.parse(document.getElementById("data").textContent);
await unpackWithin(DATA);

export const isFlagged = (flags, position) => Boolean((flags[position >> 3] >> (position & 7)) & 1);

// The rows of one comparison, from columns that hold those of all.
export const rowsWithin = (columns, [start, stop]) =>
  Object.fromEntries(
    Object.entries(columns).map(([name, all]) => [name, all.subarray?.(start, stop) ?? all.slice(start, stop)]),
  );
