const NEVER = Number.POSITIVE_INFINITY;
const TAG_BITS = 12;
/** Stands for a trimmed sector, which may read as anything that it once held. */
const ANYTHING = -1;

/** What each sector of one volume may read as, by the promises alone. It knows nothing of caches. */
export class Reference {
  #now = 0;
  #writes = 0;
  #sectors = new Map();
  /** Writes acknowledged before this moment are durable. */
  #flushedBefore = 0;

  /** A sector is in doubt if its disk has lost it in a failed sync, and may go on showing it until the power goes. */
  constructor(salt, isInDoubt = () => false) {
    Object.assign(this, { salt, isInDoubt });
  }

  initialStamp(sector) {
    return this.#stamp(1, sector);
  }

  tick() {
    return ++this.#now;
  }

  touchedSectors() {
    return [...this.#sectors.keys()];
  }

  /** Returns the stamps to write, and a function to call with whether the request succeeded. */
  beginWrite(kind, firstSector, sectors) {
    const times = { issued: this.tick(), ended: NEVER, isAcknowledged: false, isTrim: kind === 'trim' };
    const id = 2 + this.#writes++;
    const stamps = Array.from({ length: sectors }, (_, index) => {
      const sector = firstSector + index;
      const stamp = { write: this.#stamp(id, sector), zero: 0, trim: ANYTHING }[kind];
      this.#versionsOf(sector).push({ stamp, times });
      return stamp;
    });
    return { stamps, end: (isAcknowledged) => Object.assign(times, { ended: this.tick(), isAcknowledged }) };
  }

  flushed(issued) {
    this.#flushedBefore = Math.max(this.#flushedBefore, issued);
  }

  /** Throws unless a read issued at that moment may return the stamp. */
  checkRead(sector, stamp, issued) {
    if (!this.#sectors.has(sector) && stamp === this.initialStamp(sector)) return;
    const allowed = this.#survivors(sector, issued);
    const matching = allowed.filter((version) => this.#matches(version, sector, stamp, issued));
    if (matching.length === 0) {
      const names = allowed.map((version) => (version.stamp === ANYTHING ? 'any' : version.stamp >> TAG_BITS));
      const found = this.#isOwn(sector, stamp) ? `write ${stamp >> TAG_BITS}` : 'foreign data';
      throw new Error(`sector ${sector} holds ${found}, not one of ${names.join(', ')}`);
    }
    if (this.isInDoubt(sector)) return;
    // Once seen, what a trim or a crash left must stay.
    const [{ times }] = allowed;
    if (allowed.length === 1 && times.isAcknowledged && times.ended < issued) allowed[0].stamp = stamp;
    if (!matching.every((version) => version.times.isFromCrash)) return;
    const later = this.#versionsOf(sector).filter((version) => !version.times.isFromCrash);
    this.#sectors.set(sector, [{ stamp, times: matching[0].times }, ...later]);
  }

  /** Whether one of these stamps may be a written version of the sector that has not been overtaken by a crash. */
  mayHoldOneOf(sector, stamps) {
    return (this.#sectors.get(sector) ?? []).some(({ stamp, times }) =>
      stamp === ANYTHING || times.isTrim
        ? [...stamps].some((each) => each === 0 || this.#isOwn(sector, each))
        : stamps.has(stamp),
    );
  }

  /** Narrows each sector to the versions that may have survived. */
  crash(keepsAcknowledged) {
    const before = keepsAcknowledged ? this.tick() : this.#flushedBefore;
    const times = { issued: this.tick(), ended: this.tick(), isAcknowledged: true, isFromCrash: true };
    for (const sector of this.#sectors.keys()) {
      // What was seen of a trim is no more durable than the trim.
      const isInDoubt = (version) => version.times.isTrim && version.times.ended >= before;
      const survivors = this.#survivors(sector, before).map((it) => ({
        stamp: isInDoubt(it) ? ANYTHING : it.stamp,
        times,
      }));
      this.#sectors.set(sector, survivors);
    }
  }

  #survivors(sector, before) {
    const versions = this.#versionsOf(sector);
    let overtakenAt = 0;
    for (const { times } of versions) {
      if (times.isAcknowledged && times.ended < before) overtakenAt = Math.max(overtakenAt, times.issued);
    }
    return versions.filter(({ times }) => times.ended >= overtakenAt);
  }

  #versionsOf(sector) {
    if (!this.#sectors.has(sector)) {
      const times = { issued: 0, ended: 0, isAcknowledged: true, isFromCrash: true };
      this.#sectors.set(sector, [{ stamp: this.initialStamp(sector), times }]);
    }
    return this.#sectors.get(sector);
  }

  /** A read that overlaps a trim may see the volume before the trim reaches it, whatever a later read has seen. */
  #matches({ stamp: wanted, times }, sector, stamp, issued) {
    const isAnything = wanted === ANYTHING || (times.isTrim && issued < times.ended);
    return isAnything ? stamp === 0 || this.#isOwn(sector, stamp) : wanted === stamp;
  }

  #isOwn(sector, stamp) {
    return stamp === this.#stamp(stamp >> TAG_BITS, sector);
  }

  #stamp(id, sector) {
    return (id << TAG_BITS) | ((sector * 7 + this.salt) % 4093);
  }
}
