/** How much of a range is cached, and the room that this takes on the SSD. */
export interface Footprint {
  readonly cachedBytes: number;
  readonly storedBytes: number;
}
