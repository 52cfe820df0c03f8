/** Lets writers add dirty blocks at the limits at which the cleaner writes them back, first come, first served. */
export class WriteCredits {
  private balance = 0;
  private readonly waiters: { blocks: number; wake: () => void }[] = [];

  /** `maxSaved` bounds what builds up while nobody waits. */
  constructor(private readonly maxSaved: number) {}

  get hasWaiters(): boolean {
    return this.waiters.length > 0;
  }

  spend(blocks: number): Promise<void> {
    return new Promise((wake) => {
      this.waiters.push({ blocks, wake });
      this.serve();
    });
  }

  add(blocks: number): void {
    this.balance = Math.min(this.balance, this.maxSaved) + blocks;
    this.serve();
  }

  releaseAll(): void {
    this.balance = 0;
    for (const { wake } of this.waiters.splice(0)) wake();
  }

  private serve(): void {
    while (this.waiters.length > 0 && this.balance > 0) {
      const [{ blocks, wake }] = this.waiters.splice(0, 1);
      this.balance -= blocks;
      wake();
    }
  }
}
