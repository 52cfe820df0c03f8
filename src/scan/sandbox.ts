import { inspect } from 'node:util';
import releaseBuild from '@jitl/quickjs-wasmfile-release-sync';
import {
  newQuickJSWASMModuleFromVariant,
  newVariant,
  type QuickJSContext,
  type QuickJSHandle,
  type QuickJSSyncVariant,
} from 'quickjs-emscripten-core';
import { UserError } from '../base/errors.js';
import { formatSize, KIB, MIB } from '../base/units.js';
import { FILTER_LIMITS, type Filter, type FilterOutput, type FilterSpec } from './filter.js';

interface WasmMemory {
  readonly buffer: ArrayBuffer;
}
declare const WebAssembly: { Memory: new (pages: { initial: number; maximum: number }) => WasmMemory };

const WASM_PAGE_BYTES = 64 * KIB;
/** What this build of QuickJS asks for at the start. */
const FIRST_MEMORY_BYTES = 16 * MIB;
const STACK_BYTES = 256 * KIB;
const NEARLY_FULL = 0.9;
const LONGEST_MESSAGE = 300;

/** Runs inside, before the user's source, and returns the function that is called for each page. */
const PRELUDE = `(emitJson, addAmount) => {
  const { parse, stringify } = JSON;
  globalThis.emit = (record) => emitJson(stringify(record) ?? 'null');
  globalThis.add = (name, amount = 1) => addAmount(String(name), Number(amount));
  return (description, buffer) => {
    const page = parse(description);
    page.bytes = new Uint8Array(buffer);
    page.view = new DataView(buffer);
    if (filter(page) instanceof Promise) throw new TypeError('a filter cannot be async');
  };
}`;

async function newContext(wasmMemory: WasmMemory): Promise<QuickJSContext> {
  const variant = newVariant(releaseBuild as unknown as QuickJSSyncVariant, { wasmMemory: wasmMemory as never });
  return (await newQuickJSWASMModuleFromVariant(variant)).newRuntime({ maxStackSizeBytes: STACK_BYTES }).newContext();
}

function failureOf(context: QuickJSContext, error: QuickJSHandle, memory: WasmMemory): UserError {
  const state = context.getPromiseState(error);
  const thrown =
    state.type === 'fulfilled' && state.notAPromise
      ? context.dump(error)
      : { name: 'TypeError', message: 'it threw a promise' };
  const isFull = memory.buffer.byteLength > NEARLY_FULL * FILTER_LIMITS.memoryBytes;
  const { name, message, stack } = Object(thrown);
  // With no room left even for an error, QuickJS throws null.
  if ((isFull && (thrown === null || thrown === '')) || message === 'out of memory') {
    return new UserError(
      `it needed more than ${formatSize(FILTER_LIMITS.memoryBytes)} of memory`,
      'Keep nothing from one page to the next.',
    );
  }
  const line = /filter\.js:(\d+)/.exec(String(stack))?.[1];
  const text =
    typeof message === 'string' && typeof name === 'string'
      ? `${name}: ${message}`
      : `it threw ${inspect(thrown, { breakLength: Infinity })}`;
  return new UserError(
    `${text.slice(0, LONGEST_MESSAGE)}${line ? ` (line ${line})` : ''}`,
    'Mend it, and add it again.',
  );
}

/**
 * A user's filter in QuickJS, which has the language and nothing else: no modules, files, network or timers. Returns
 * the step that runs the source, which the caller must time as it times a page. Nothing is freed but with the thread.
 */
export async function createSandbox(output: FilterOutput): Promise<(spec: FilterSpec) => Filter> {
  // This maximum is the limit that holds: QuickJS's own count misses most of what it allocates here.
  const memory = new WebAssembly.Memory({
    initial: FIRST_MEMORY_BYTES / WASM_PAGE_BYTES,
    maximum: FILTER_LIMITS.memoryBytes / WASM_PAGE_BYTES,
  });
  const context = await newContext(memory);
  let limitError: unknown;
  // Unlike an exception, this cannot be caught inside.
  context.runtime.setInterruptHandler(() => limitError !== undefined);
  const hostFunction = (call: (...values: QuickJSHandle[]) => void): QuickJSHandle =>
    context.newFunction('', (...values) => {
      try {
        if (limitError === undefined) call(...values);
      } catch (error) {
        limitError = error;
      }
    });
  const unwrap = (result: ReturnType<QuickJSContext['evalCode']>): QuickJSHandle => {
    if (limitError !== undefined) throw limitError;
    if (result.error) throw failureOf(context, result.error, memory);
    return context.unwrapResult(result);
  };
  const emit = hostFunction((json) => output.emit(context.getString(json)));
  const add = hostFunction((name, amount) => output.add(context.getString(name), context.getNumber(amount)));
  const runPage = unwrap(context.callFunction(unwrap(context.evalCode(PRELUDE)), context.undefined, emit, add));

  return ({ source = '' }) => {
    unwrap(context.evalCode(source, 'filter.js', { type: 'global' }));
    if (context.getString(unwrap(context.evalCode('typeof filter'))) !== 'function') {
      throw new UserError('it defines no function named filter', 'Write `function filter(page) { … }`.');
    }
    return ({ source: { object, file, format }, number }, bytes) => {
      const description = context.newString(JSON.stringify({ object, file, format, number }));
      const buffer = context.newArrayBuffer(new Uint8Array(bytes).buffer);
      unwrap(context.callFunction(runPage, context.undefined, description, buffer)).dispose();
      description.dispose();
      buffer.dispose();
    };
  };
}
