// zstd on threads of its own. The library is the system's libzstd, which the distribution keeps up to date. It is
// opened at run time, so the addon builds and loads without it. src/base/compression/native-zstd.ts drives this.
#include "addon.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <uv.h>

// These mirror native-zstd.ts.
#define JOBS 1024
#define MOST_THREADS 8
enum kind { DECOMPRESS, COMPRESS, COMPRESS_IN_BACKGROUND };
typedef struct { int32_t job, result; } completion;

#define LEVEL 1
#define BACKGROUND_NICENESS 5
// A thread reports after this many jobs, so that the event loop can get on with the replies.
#define JOBS_PER_REPORT 8

// The part of zstd's stable interface that is used.
typedef struct {
  void *(*new_compressor)(void), *(*new_decompressor)(void);
  size_t (*free_compressor)(void *), (*free_decompressor)(void *);
  size_t (*compress)(void *, void *, size_t, const void *, size_t, int);
  size_t (*decompress)(void *, void *, size_t, const void *, size_t);
  unsigned (*is_error)(size_t);
} library;

typedef struct { void *compressor, *decompressor; } contexts;

typedef struct {
  enum kind kind;
  void *from, *into;
  size_t from_bytes, into_bytes;
} job;

typedef struct codec codec;

typedef struct {
  int first, count;
  int numbers[JOBS];
} line;

typedef struct {
  codec *codec;
  pthread_cond_t wake;
  pthread_t threads[MOST_THREADS];
  int started, sleeping, turn;
  // They take turns, so that a hit does not wait behind a long write.
  line reads, writes;
} lane;

struct codec {
  library zstd;
  contexts own;
  int most_threads, in_flight;
  job jobs[JOBS];

  // Guards the lanes, `finished` and `closing`.
  pthread_mutex_t mutex;
  lane clients, background;
  bool closing;
  int finished_count;
  completion finished[JOBS];

  uv_async_t report;
  napi_env env;
  napi_ref callback, completions_ref;
  napi_async_context async_context;
  napi_async_cleanup_hook_handle cleanup_hook;
  completion *completions;
};

static bool open_library(library *zstd) {
  void *handle = dlopen("libzstd.so.1", RTLD_NOW | RTLD_LOCAL);
  return handle && (zstd->new_compressor = dlsym(handle, "ZSTD_createCCtx")) &&
         (zstd->new_decompressor = dlsym(handle, "ZSTD_createDCtx")) &&
         (zstd->free_compressor = dlsym(handle, "ZSTD_freeCCtx")) &&
         (zstd->free_decompressor = dlsym(handle, "ZSTD_freeDCtx")) &&
         (zstd->compress = dlsym(handle, "ZSTD_compressCCtx")) &&
         (zstd->decompress = dlsym(handle, "ZSTD_decompressDCtx")) && (zstd->is_error = dlsym(handle, "ZSTD_isError"));
}

// The bytes written, or -1. Both calls keep within `into`, and allocate nothing that the input could steer.
static int32_t run_job(const library *zstd, contexts *own, const job *j) {
  size_t result;
  if (j->kind == DECOMPRESS) {
    if (!own->decompressor && !(own->decompressor = zstd->new_decompressor())) return -1;
    result = zstd->decompress(own->decompressor, j->into, j->into_bytes, j->from, j->from_bytes);
  } else {
    if (!own->compressor && !(own->compressor = zstd->new_compressor())) return -1;
    result = zstd->compress(own->compressor, j->into, j->into_bytes, j->from, j->from_bytes, LEVEL);
  }
  return zstd->is_error(result) ? -1 : (int32_t)result;
}

static void free_contexts(const library *zstd, contexts *own) {
  zstd->free_compressor(own->compressor);
  zstd->free_decompressor(own->decompressor);
}

static bool is_idle(const lane *l) { return l->reads.count + l->writes.count == 0; }

static void *run_lane(void *argument) {
  lane *l = argument;
  codec *c = l->codec;
  contexts own = {0};
  if (l == &c->background) setpriority(PRIO_PROCESS, syscall(SYS_gettid), getpriority(PRIO_PROCESS, 0) + BACKGROUND_NICENESS);
  pthread_mutex_lock(&c->mutex);
  while (!c->closing) {
    if (is_idle(l)) {
      l->sleeping++;
      pthread_cond_wait(&l->wake, &c->mutex);
      l->sleeping--;
      continue;
    }
    line *next = l->writes.count == 0 || (l->reads.count > 0 && (l->turn ^= 1)) ? &l->reads : &l->writes;
    int number = next->numbers[next->first];
    next->first = (next->first + 1) % JOBS;
    next->count--;
    pthread_mutex_unlock(&c->mutex);
    int32_t result = run_job(&c->zstd, &own, &c->jobs[number]);
    pthread_mutex_lock(&c->mutex);
    c->finished[c->finished_count++] = (completion){number, result};
    if (is_idle(l) || c->finished_count % JOBS_PER_REPORT == 0) uv_async_send(&c->report);
  }
  pthread_mutex_unlock(&c->mutex);
  free_contexts(&c->zstd, &own);
  return NULL;
}

static void on_report(uv_async_t *report) {
  codec *c = report->data;
  pthread_mutex_lock(&c->mutex);
  int count = c->finished_count;
  for (int index = 0; index < count; index++) c->completions[index] = c->finished[index];
  c->finished_count = 0;
  pthread_mutex_unlock(&c->mutex);
  if (count == 0) return;
  c->in_flight -= count;
  if (c->in_flight == 0) uv_unref((uv_handle_t *)report);
  call_with_count(c->env, c->async_context, c->callback, count);
}

static void on_closed(uv_handle_t *handle) {
  codec *c = handle->data;
  napi_remove_async_cleanup_hook(c->cleanup_hook);
  free(c);
}

// Runs when the environment ends. It waits until the threads have left our buffers.
static void shut_down(napi_async_cleanup_hook_handle hook, void *argument) {
  (void)hook;
  codec *c = argument;
  pthread_mutex_lock(&c->mutex);
  c->closing = true;
  pthread_mutex_unlock(&c->mutex);
  for (lane *l = &c->clients; l; l = l == &c->clients ? &c->background : NULL) {
    pthread_cond_broadcast(&l->wake);
    for (int index = 0; index < l->started; index++) pthread_join(l->threads[index], NULL);
  }
  free_contexts(&c->zstd, &c->own);
  napi_delete_reference(c->env, c->callback);
  napi_delete_reference(c->env, c->completions_ref);
  uv_close((uv_handle_t *)&c->report, on_closed);
}

napi_value codec_open(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  library zstd;
  napi_typedarray_type type;
  size_t length;
  void *completions;
  int most_threads = from_number(env, argv[0]);
  if (napi_get_typedarray_info(env, argv[1], &type, &length, &completions, NULL, NULL) != napi_ok ||
      type != napi_int32_array || length != 2 * JOBS || most_threads < 1 || most_threads > MOST_THREADS) {
    return throw_errno(env, "openCodec", EINVAL);
  }
  if (!open_library(&zstd)) return NULL;
  codec *c = calloc(1, sizeof *c);
  if (!c) return throw_errno(env, "calloc", ENOMEM);
  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  int error = uv_async_init(loop, &c->report, on_report);
  if (error) {
    free(c);
    return throw_errno(env, "uv_async_init", -error);
  }
  uv_unref((uv_handle_t *)&c->report);
  c->report.data = c->clients.codec = c->background.codec = c;
  c->zstd = zstd;
  c->env = env;
  c->most_threads = most_threads;
  c->completions = completions;
  pthread_mutex_init(&c->mutex, NULL);
  pthread_cond_init(&c->clients.wake, NULL);
  pthread_cond_init(&c->background.wake, NULL);

  napi_value name, handle;
  napi_create_reference(env, argv[1], 1, &c->completions_ref);
  napi_create_reference(env, argv[2], 1, &c->callback);
  napi_create_string_utf8(env, "thermocline:codec", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, argv[2], name, &c->async_context);
  napi_add_async_cleanup_hook(env, shut_down, c, &c->cleanup_hook);
  napi_create_external(env, c, NULL, NULL, &handle);
  return handle;
}

static bool bytes_of(napi_env env, napi_value value, void **data, size_t *length) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, length, data, NULL, NULL) == napi_ok && type == napi_uint8_array;
}

// From (codec, kind, from, into).
static codec *read_job(napi_env env, const napi_value *argv, job *j) {
  codec *c;
  j->kind = from_number(env, argv[1]);
  bool is_job = napi_get_value_external(env, argv[0], (void **)&c) == napi_ok &&
                bytes_of(env, argv[2], &j->from, &j->from_bytes) && bytes_of(env, argv[3], &j->into, &j->into_bytes);
  return is_job ? c : NULL;
}

napi_value codec_run(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  job j;
  codec *c = read_job(env, argv, &j);
  return c ? to_number(env, run_job(&c->zstd, &c->own, &j)) : throw_errno(env, "runCodec", EINVAL);
}

napi_value codec_submit(napi_env env, napi_callback_info info) {
  ARGUMENTS(5);
  job j;
  codec *c = read_job(env, argv, &j);
  int number = from_number(env, argv[4]);
  if (!c || number < 0 || number >= JOBS || c->in_flight == JOBS) return throw_errno(env, "submitToCodec", EINVAL);
  lane *l = j.kind == COMPRESS_IN_BACKGROUND ? &c->background : &c->clients;
  pthread_mutex_lock(&c->mutex);
  // Started as they are needed, so that they inherit PR_SET_IO_FLUSHER.
  if (l->sleeping == 0 && l->started < c->most_threads && !pthread_create(&l->threads[l->started], NULL, run_lane, l)) {
    l->started++;
  }
  bool has_thread = l->started > 0;
  if (has_thread) {
    c->jobs[number] = j;
    line *own = j.kind == DECOMPRESS ? &l->reads : &l->writes;
    own->numbers[(own->first + own->count++) % JOBS] = number;
  }
  pthread_mutex_unlock(&c->mutex);
  if (has_thread) {
    pthread_cond_signal(&l->wake);
    if (c->in_flight++ == 0) uv_ref((uv_handle_t *)&c->report);
  }
  return to_boolean(env, has_thread);
}
