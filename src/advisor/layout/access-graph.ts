/** In a string of references: one that no edge touches or crosses. */
export const BREAK = -1;

/**
 * ALIS's access graph: each reference adds an edge from each of the `context` before it, the nearer the heavier.
 * With a context of 1 it is BORG's. Edges are read off the string when asked for, so they take no memory.
 */
export class AccessGraph {
  readonly vertices: number;
  /** Each vertex's places in the string, as a list through `earlier`. */
  private readonly latest: Int32Array;
  private readonly earlier: Int32Array;

  constructor(
    private readonly references: readonly number[],
    readonly context: number,
  ) {
    this.vertices = references.reduce((most, vertex) => Math.max(most, vertex + 1), 0);
    this.latest = new Int32Array(this.vertices).fill(-1);
    this.earlier = new Int32Array(references.length);
    references.forEach((vertex, position) => {
      if (vertex === BREAK) return;
      this.earlier[position] = this.latest[vertex];
      this.latest[vertex] = position;
    });
  }

  /** Visits the edges that leave (1) or enter (-1) a vertex. An edge's weight comes in parts, one for each time. */
  forEachEdge(vertex: number, direction: 1 | -1, visit: (other: number, weight: number) => void): void {
    for (let position = this.latest[vertex]; position >= 0; position = this.earlier[position]) {
      for (let distance = 1; distance <= this.context; distance++) {
        const other = this.references[position + direction * distance] ?? BREAK;
        if (other === BREAK) break;
        if (other !== vertex) visit(other, this.context - distance + 1);
      }
    }
  }
}
