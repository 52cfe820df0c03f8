const COMMITS_TO_EXPECT_MORE = 4;

/** Notices a client that flushes after each write and waits for that, as a database does for its log. */
export class CommitDetector {
  private loneCommits = 0;
  private writesSinceFlush = 0;
  private flushesUnderWay = 0;

  /** Returns whether a FLUSH is likely to come next. With several clients it is better to wait, and sync for them all. */
  noteWrite(): boolean {
    if (++this.writesSinceFlush > 1 || this.flushesUnderWay > 0) this.loneCommits = 0;
    return this.loneCommits >= COMMITS_TO_EXPECT_MORE;
  }

  beginFlush(): void {
    if (this.writesSinceFlush === 1) this.loneCommits++;
    this.writesSinceFlush = 0;
    this.flushesUnderWay++;
  }

  endFlush(): void {
    this.flushesUnderWay--;
  }
}
