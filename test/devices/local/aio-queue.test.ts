import { constants } from 'node:os';
import { expect, test } from 'vitest';
import { AioQueue } from '../../../src/devices/local/aio-queue.js';

test.for(['EDQUOT', 'ENOSPC', 'EILSEQ'])("the kernel's %s keeps its name", async (code) => {
  let answer: () => void;
  const refusing = {
    addressOf: () => 0,
    submit: () => answer(),
    openQueue(_fd, _oneByOne, submissions, completions, complete) {
      answer = () => {
        completions.set([submissions[0], -constants.errno[code]]);
        complete(1);
      };
    },
  };
  const queue = new AioQueue(refusing, { fd: 0, path: 'disk', alignmentBytes: 512, writesOneByOne: false });
  await expect(queue.transfer(true, 0, new Uint8Array(512))).rejects.toMatchObject({ code });
});
