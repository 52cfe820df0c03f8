// One device's I/O queue. JavaScript writes requests into a shared array, one call submits them all, and one
// callback reports all that have finished. Whatever could wait for the device runs on threads. That includes
// io_submit: even with RWF_NOWAIT it waits for a frozen filesystem, or for room in the queue of the disk under a file.
#include "addon.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/fs.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <uv.h>

// ThreadSanitizer cannot see that the kernel finishes a request only after it was submitted.
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define GIVE_TO_KERNEL __tsan_release
#define TAKE_FROM_KERNEL __tsan_acquire
#else
#define GIVE_TO_KERNEL (void)
#define TAKE_FROM_KERNEL (void)
#endif

// These three mirror src/devices/local/aio-queue.ts.
#define SLOTS 256
enum operation { READ, WRITE, WRITE_AND_SYNC, SYNC, ZERO, DISCARD };
typedef struct { double slot, operation, offset, length, address; } submission;
typedef struct { double slot, result; } completion;

// Requests go to the kernel and come back in groups of this many at most. A whole burst would move as one, and leave
// the client, this process and the device idle in turn.
#define GROUP 16

// A thread for each kind of wait, so that a long sync holds up no read, nor a long discard a sync.
enum { TRANSFER_LANE, SYNC_LANE, RANGE_LANE, LANES };

typedef struct queue queue;

typedef struct {
  struct iocb iocb;
  enum operation operation;
} request;

typedef struct {
  queue *queue;
  pthread_t thread;
  // Posted when `waiting` stops being empty, and once more at the end.
  sem_t wake;
  bool started;
  // How long the thread watches for more work before it sleeps.
  _Atomic uint64_t watch_ns;
  int count;
  request *waiting[SLOTS];
} lane;

struct queue {
  int fd, event_fd, in_flight;
  bool is_block_device, reads_inline, writes_one_by_one, closing;
  aio_context_t context;
  uv_poll_t poll;
  request requests[SLOTS];

  // Guards the lanes and `finished`.
  pthread_mutex_t mutex;
  lane lanes[LANES];
  int finished_count;
  completion finished[SLOTS];

  napi_env env;
  napi_ref callback, submissions_ref, completions_ref;
  napi_async_context async_context;
  napi_async_cleanup_hook_handle cleanup_hook;
  const submission *submissions;
  completion *completions;
};

// Reports a request that the kernel's ring will not.
static void finish(queue *q, const request *r, int64_t result) {
  pthread_mutex_lock(&q->mutex);
  q->finished[q->finished_count++] = (completion){r->iocb.aio_data, result};
  pthread_mutex_unlock(&q->mutex);
  eventfd_write(q->event_fd, 1);
}

// Returns how many the kernel took, or -errno for the first.
static int submit_to_kernel(queue *q, request **batch, int count) {
  struct iocb *iocbs[SLOTS];
  for (int index = 0; index < count; index++) {
    iocbs[index] = &batch[index]->iocb;
    GIVE_TO_KERNEL(batch[index]);
  }
  int taken = syscall(SYS_io_submit, q->context, (long)count, iocbs);
  return taken < 0 ? -errno : taken;
}

static int64_t run_blocking(const queue *q, const request *r) {
  uint64_t range[2] = {r->iocb.aio_offset, r->iocb.aio_nbytes};
  int64_t result;
  do {
    if (r->operation == WRITE || r->operation == WRITE_AND_SYNC) {
      result = pwrite(q->fd, (void *)(uintptr_t)r->iocb.aio_buf, range[1], range[0]);
    } else if (r->operation == SYNC) {
      result = fdatasync(q->fd);
    } else if (q->is_block_device) {
      result = ioctl(q->fd, r->operation == ZERO ? BLKZEROOUT : BLKDISCARD, range);
    } else {
      int mode = r->operation == ZERO ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE;
      result = fallocate(q->fd, mode | FALLOC_FL_KEEP_SIZE, range[0], range[1]);
    }
  } while (result < 0 && errno == EINTR);
  // After a short write JavaScript sends the rest, and the sync comes with that.
  if (r->operation == WRITE_AND_SYNC && result == (int64_t)range[1] && TEMP_FAILURE_RETRY(fdatasync(q->fd)) < 0) result = -1;
  return result < 0 ? -errno : result;
}

static bool is_asynchronous(const queue *q, const request *r) {
  return r->operation == READ || (r->operation == WRITE && !q->writes_one_by_one);
}

static void run_in_order(queue *q, request **batch, int count) {
  for (int done = 0; done < count;) {
    int run = 0;
    while (run < GROUP && done + run < count && is_asynchronous(q, batch[done + run])) run++;
    int taken = run ? submit_to_kernel(q, batch + done, run) : 0;
    if (taken > 0) {
      done += taken;
    } else {
      finish(q, batch[done], run ? taken : run_blocking(q, batch[done]));
      done++;
    }
  }
}

static void wait_for_work(lane *l) {
  for (uint64_t until_ns = uv_hrtime() + l->watch_ns; uv_hrtime() < until_ns; sched_yield()) {
    if (sem_trywait(&l->wake) == 0) return;
  }
  while (sem_wait(&l->wake) < 0) continue;
}

static void *run_lane(void *argument) {
  lane *l = argument;
  queue *q = l->queue;
  request *batch[SLOTS];
  for (;;) {
    wait_for_work(l);
    pthread_mutex_lock(&q->mutex);
    int count = l->count;
    for (int index = 0; index < count; index++) batch[index] = l->waiting[index];
    l->count = 0;
    pthread_mutex_unlock(&q->mutex);
    if (count == 0) return NULL;
    run_in_order(q, batch, count);
  }
}

static void hand_to_lane(queue *q, int index, request **batch, int count) {
  if (count == 0) return;
  lane *l = &q->lanes[index];
  // Started on first use, so that the thread inherits PR_SET_IO_FLUSHER even if that is set after opening.
  int error = l->started ? 0 : pthread_create(&l->thread, NULL, run_lane, l);
  if (error) {
    for (int each = 0; each < count; each++) finish(q, batch[each], -error);
    return;
  }
  l->started = true;
  pthread_mutex_lock(&q->mutex);
  bool was_empty = l->count == 0;
  for (int each = 0; each < count; each++) {
    batch[each]->iocb.aio_rw_flags = 0;
    l->waiting[l->count++] = batch[each];
  }
  pthread_mutex_unlock(&q->mutex);
  if (was_empty) sem_post(&l->wake);
}

// A plain disk does answer EAGAIN where it would wait, which spares its reads the waking of a thread. Writes never
// get the flag: md RAID has ignored the failures of those that had it.
static void submit_reads_inline(queue *q, request **batch, int count) {
  for (int index = 0; index < count; index++) batch[index]->iocb.aio_rw_flags = RWF_NOWAIT;
  int taken = count ? submit_to_kernel(q, batch, count) : 0;
  if (taken < 0) taken = 0;
  hand_to_lane(q, TRANSFER_LANE, batch + taken, count - taken);
}

// An AIO context is the address of this ring, in which the kernel leaves the events.
#define RING_MAGIC 0xa10a10a1
typedef struct {
  unsigned id, size;
  _Atomic unsigned head, tail;
  unsigned magic, compatible_features, incompatible_features, header_bytes;
  struct io_event events[];
} event_ring;

// Returns how many, or -1. It needs a system call only for a ring of an unknown layout.
static int reap(aio_context_t context, struct io_event *events) {
  event_ring *ring = (event_ring *)context;
  if (ring->magic != RING_MAGIC || ring->incompatible_features) {
    return syscall(SYS_io_getevents, context, 0L, (long)GROUP, events, &(struct timespec){0});
  }
  int count = 0;
  unsigned head = ring->head;
  for (unsigned tail = ring->tail; head != tail && count < GROUP; head = (head + 1) % ring->size) {
    events[count++] = ring->events[head];
  }
  atomic_store_explicit(&ring->head, head, memory_order_release);
  return count;
}

static int collect(queue *q) {
  struct io_event events[GROUP];
  request *refused[GROUP];
  int count = 0, refused_count = 0;
  eventfd_t signals;
  eventfd_read(q->event_fd, &signals);
  int reaped = reap(q->context, events);
  // The signal is spent, so come back for what may be left.
  if (reaped < 0 || reaped == GROUP) eventfd_write(q->event_fd, 1);

  pthread_mutex_lock(&q->mutex);
  for (; count < q->finished_count; count++) q->completions[count] = q->finished[count];
  q->finished_count = 0;
  pthread_mutex_unlock(&q->mutex);

  for (int index = 0; index < reaped; index++) {
    request *r = &q->requests[events[index].data];
    TAKE_FROM_KERNEL(r);
    // Whatever the error, a read that may wait gets the last word.
    if (events[index].res < 0 && r->iocb.aio_rw_flags) refused[refused_count++] = r;
    else q->completions[count++] = (completion){events[index].data, events[index].res};
  }
  hand_to_lane(q, TRANSFER_LANE, refused, refused_count);
  return count;
}

static void on_readable(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  queue *q = poll->data;
  int count = collect(q);
  if (count == 0) return;
  q->in_flight -= count;
  if (q->in_flight == 0) uv_unref((uv_handle_t *)poll);
  call_with_count(q->env, q->async_context, q->callback, count);
}

static void on_closed(uv_handle_t *handle) {
  queue *q = handle->data;
  close(q->event_fd);
  napi_remove_async_cleanup_hook(q->cleanup_hook);
  free(q);
}

// Also runs when a thread's environment ends with the queue open. It waits until the kernel has left our buffers.
static void shut_down(napi_async_cleanup_hook_handle hook, void *argument) {
  (void)hook;
  queue *q = argument;
  if (q->closing) return;
  q->closing = true;
  for (lane *l = q->lanes; l < q->lanes + LANES; l++) {
    sem_post(&l->wake);
    if (l->started) pthread_join(l->thread, NULL);
  }
  syscall(SYS_io_destroy, q->context);
  napi_delete_reference(q->env, q->callback);
  napi_delete_reference(q->env, q->submissions_ref);
  napi_delete_reference(q->env, q->completions_ref);
  uv_close((uv_handle_t *)&q->poll, on_closed);
}

// The memory of a Float64Array of exactly `bytes`, or NULL.
static void *table_of(napi_env env, napi_value value, size_t bytes) {
  napi_typedarray_type type;
  size_t length;
  void *data;
  if (napi_get_typedarray_info(env, value, &type, &length, &data, NULL, NULL) != napi_ok) return NULL;
  return type == napi_float64_array && length * sizeof(double) == bytes ? data : NULL;
}

static napi_value abandon(napi_env env, queue *q, const char *call, int error) {
  if (q->context) syscall(SYS_io_destroy, q->context);
  if (q->event_fd >= 0) close(q->event_fd);
  free(q);
  return throw_errno(env, call, error);
}

napi_value queue_open(napi_env env, napi_callback_info info) {
  ARGUMENTS(6);
  queue *q = calloc(1, sizeof *q);
  if (!q) return throw_errno(env, "calloc", ENOMEM);
  q->env = env;
  q->fd = from_number(env, argv[0]);
  q->writes_one_by_one = from_boolean(env, argv[1]);
  q->reads_inline = from_boolean(env, argv[5]);
  q->submissions = table_of(env, argv[2], SLOTS * sizeof(submission));
  q->completions = table_of(env, argv[3], SLOTS * sizeof(completion));

  struct stat status;
  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  if ((q->event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0) return abandon(env, q, "eventfd", errno);
  if (!q->submissions || !q->completions) return abandon(env, q, "openQueue", EINVAL);
  if (fstat(q->fd, &status) < 0) return abandon(env, q, "fstat", errno);
  if (syscall(SYS_io_setup, SLOTS, &q->context) < 0) return abandon(env, q, "io_setup", errno);
  int error = uv_poll_init(loop, &q->poll, q->event_fd);
  if (error) return abandon(env, q, "uv_poll_init", -error);

  q->is_block_device = S_ISBLK(status.st_mode);
  pthread_mutex_init(&q->mutex, NULL);
  for (lane *l = q->lanes; l < q->lanes + LANES; l++) {
    l->queue = q;
    sem_init(&l->wake, 0, 0);
  }
  q->poll.data = q;
  uv_poll_start(&q->poll, UV_READABLE, on_readable);
  uv_unref((uv_handle_t *)&q->poll);

  napi_value name, handle;
  napi_create_reference(env, argv[2], 1, &q->submissions_ref);
  napi_create_reference(env, argv[3], 1, &q->completions_ref);
  napi_create_reference(env, argv[4], 1, &q->callback);
  napi_create_string_utf8(env, "thermocline:queue", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, argv[4], name, &q->async_context);
  napi_add_async_cleanup_hook(env, shut_down, q, &q->cleanup_hook);
  napi_create_external(env, q, NULL, NULL, &handle);
  return handle;
}

napi_value queue_submit(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  queue *q;
  int count = from_number(env, argv[1]), transfer_count = 0, inline_count = 0;
  if (napi_get_value_external(env, argv[0], (void **)&q) != napi_ok || count < 1 || q->in_flight + count > SLOTS) {
    return throw_errno(env, "submit", EINVAL);
  }
  request *transfers[SLOTS], *inline_reads[SLOTS];
  for (const submission *s = q->submissions; s < q->submissions + count; s++) {
    unsigned slot = (unsigned)s->slot % SLOTS;
    request *r = &q->requests[slot];
    r->operation = s->operation;
    r->iocb = (struct iocb){
        .aio_data = slot,
        .aio_lio_opcode = r->operation == READ ? IOCB_CMD_PREAD : IOCB_CMD_PWRITE,
        .aio_fildes = q->fd,
        .aio_buf = s->address,
        .aio_nbytes = s->length,
        .aio_offset = s->offset,
        .aio_flags = IOCB_FLAG_RESFD,
        .aio_resfd = q->event_fd,
    };
    if (r->operation == READ && q->reads_inline) inline_reads[inline_count++] = r;
    else if (r->operation <= WRITE) transfers[transfer_count++] = r;
    else hand_to_lane(q, r->operation <= SYNC ? SYNC_LANE : RANGE_LANE, &r, 1);
  }
  q->in_flight += count;
  q->lanes[TRANSFER_LANE].watch_ns = from_milliseconds(env, argv[2]);
  uv_ref((uv_handle_t *)&q->poll);
  hand_to_lane(q, TRANSFER_LANE, transfers, transfer_count);
  submit_reads_inline(q, inline_reads, inline_count);
  return NULL;
}

napi_value queue_close(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  queue *q;
  if (napi_get_value_external(env, argv[0], (void **)&q) != napi_ok) return throw_errno(env, "closeQueue", EINVAL);
  napi_async_destroy(env, q->async_context);
  shut_down(NULL, q);
  return NULL;
}

napi_value address_of(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  void *data;
  if (napi_get_arraybuffer_info(env, argv[0], &data, NULL) != napi_ok) return throw_errno(env, "addressOf", EINVAL);
  return to_number(env, (uintptr_t)data);
}
