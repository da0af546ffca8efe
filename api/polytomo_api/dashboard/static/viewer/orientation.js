// Where the scanner's axes point in the patient, and so what each plane is called.

// Directions in DICOM's patient frame, whose axes point to the left, the back and the head.
const DIRECTIONS = { L: [1, 0, 0], R: [-1, 0, 0], P: [0, 1, 0], A: [0, -1, 0], H: [0, 0, 1], F: [0, 0, -1] };
const OPPOSITE = { L: "R", R: "L", P: "A", A: "P", H: "F", F: "H" };
const ON_THE_TABLE = { S: "P", P: "A", DL: "L", DR: "R" };
const PLANE_ACROSS = { H: "Axial", F: "Axial", A: "Coronal", P: "Coronal", L: "Sagittal", R: "Sagittal" };

/**
 * For z, y and x: the `sides` at the low and the high end, and the name of the plane across the axis.
 * Sides are anatomical only where the scan names a subject: a specimen has no left.
 */
export function orientationOf({ subject }) {
  const named = Object.values(subject ?? {}).some(Boolean);
  const ends = highEnds((subject?.position ?? "HFS").toUpperCase());
  return {
    planes: ends.map((end) => PLANE_ACROSS[end]),
    sides: ends.map((end, axis) => (named ? [OPPOSITE[end], end] : [`−${"zyx"[axis]}`, `+${"zyx"[axis]}`])),
  };
}

/** A position such as LFS names what enters the gantry first, along +z, and what lies on the table, along +y. */
function highEnds(position) {
  const [z, y] = [position[0], ON_THE_TABLE[position.slice(2)]];
  const x = cross(DIRECTIONS[y], DIRECTIONS[z]);
  return [z, y, Object.keys(DIRECTIONS).find((side) => DIRECTIONS[side].every((part, axis) => part === x[axis]))];
}

const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
