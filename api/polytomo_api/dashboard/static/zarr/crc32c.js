// CRC-32C, four bytes a step.

const TABLE = new Int32Array(4 * 256);
for (let index = 0; index < TABLE.length; index++) {
  let crc = index < 256 ? index : TABLE[index - 256];
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  TABLE[index] = crc;
}

/** The bytes before the checksum that ends `buffer`. They are a whole number of 32-bit words. */
export function verified(buffer) {
  const words = new Int32Array(buffer, 0, buffer.byteLength >> 2);
  let crc = -1;
  for (let index = 0; index < words.length - 1; index++) {
    crc ^= words[index];
    crc =
      TABLE[768 + (crc & 255)] ^
      TABLE[512 + ((crc >>> 8) & 255)] ^
      TABLE[256 + ((crc >>> 16) & 255)] ^
      TABLE[crc >>> 24];
  }
  if (~crc !== words.at(-1)) throw new Error("The result is damaged: a chunk does not match its checksum.");
  return buffer.slice(0, -4);
}
