/* Direct and asynchronous I/O on a Moneta array, and the flash library.
 * Build with `pkg-config --cflags --libs moneta`.
 *
 * A call that fails returns a negative errno, and leaves `errno` alone. Clients, files and buffers
 * may be shared among threads; a queue is for one thread at a time. They may be freed in any
 * order, also with requests in flight. After `fork`, the child attaches anew.
 */

#ifndef MONETA_H
#define MONETA_H

/* Generated from src/. `cargo test --package moneta-c` updates it. */

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/*
 Part of a channel's 1 MiB of DMA memory, in slices of 16 KiB.
 */
typedef struct moneta_buffer moneta_buffer;

/*
 A hardware channel of one array.
 */
typedef struct moneta_client moneta_client;

/*
 An open file on the direct path.
 */
typedef struct moneta_file moneta_file;

/*
 A tenant of `moneta flash serve`, at one level of the flash library. It is for one thread at a time.

 At the raw and function levels, an address is a block's number times the bytes of a block, plus an
 offset. A call that belongs to another level fails with -ENOTSUP.
 */
typedef struct moneta_flash moneta_flash;

/*
 Requests in flight. They end in any order.
 */
typedef struct moneta_queue moneta_queue;

/*
 A request that has ended. Its buffer is the program's again.
 */
typedef struct moneta_completion {
  /*
   As given with the request.
   */
  void *token;
  /*
   The bytes moved, or a negative errno.
   */
  ssize_t result;
} moneta_completion;

/*
 Zeros give the defaults. All but `level` are only for a tenant that is new.
 */
typedef struct moneta_flash_options {
  /*
   "raw", which is the default, "function" or "policy".
   */
  const char *level;
  /*
   At least this much. The default is a quarter of the dies, or all that are free on `channels`.
   */
  uint64_t bytes;
  /*
   And this share more, such as 0.25.
   */
  double spare;
  /*
   A bit for each channel that its dies may be on. The default is all.
   */
  uint64_t channels;
} moneta_flash_options;

/*
 Blocks are numbered die by die, and the dies channel by channel. None is bad.
 */
typedef struct moneta_flash_geometry {
  uint32_t channels;
  /*
   On each channel.
   */
  uint32_t dies;
  /*
   In each die.
   */
  uint32_t blocks;
  /*
   In each block.
   */
  uint32_t pages;
  uint32_t page_bytes;
  uint32_t spare_bytes;
} moneta_flash_geometry;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/*
 Takes a channel of the array that holds `fd`, which is any open file or directory in it.
 -ENOTSUP: it is not on an array. -EBUSY: no channel is left for this process or user.
 */
int moneta_attach(int fd, struct moneta_client **client);

/*
 The channel is given back once its files and buffers have been freed too.
 */
void moneta_client_free(struct moneta_client *client);

/*
 Puts an open file on the direct path. On success the file owns `fd`, which the program may still
 use for `fsync`, `ftruncate` and the like, but must not close.
 */
int moneta_wrap(const struct moneta_client *client, int fd, struct moneta_file **file);

/*
 Closes the descriptor, once the file's requests have been collected.
 */
void moneta_file_free(struct moneta_file *file);

/*
 As `pread`, into any memory.
 */
ssize_t moneta_pread(const struct moneta_file *file, void *data, size_t length, uint64_t offset);

/*
 As `pwrite`, from any memory.
 */
ssize_t moneta_pwrite(const struct moneta_file *file,
                      const void *data,
                      size_t length,
                      uint64_t offset);

/*
 A buffer of at least `length` bytes, which are not cleared.
 -EAGAIN: other buffers leave no room. -EINVAL: it is over 1 MiB.
 */
int moneta_buffer_new(const struct moneta_client *client,
                      size_t length,
                      struct moneta_buffer **buffer);

/*
 The bytes that the device reads and writes, aligned to a page. Leave them alone during a request.
 */
void *moneta_buffer_data(const struct moneta_buffer *buffer);

void moneta_buffer_free(struct moneta_buffer *buffer);

int moneta_queue_new(struct moneta_queue **queue);

/*
 Waits for the queue's requests, and drops their results.
 */
void moneta_queue_free(struct moneta_queue *queue);

/*
 Starts to read `length` bytes at `offset` into the start of a buffer. An error of the read itself
 comes with its completion. -EBUSY: the buffer is in a request. -EINVAL: it is too short.
 */
int moneta_submit_read(struct moneta_queue *queue,
                       const struct moneta_file *file,
                       const struct moneta_buffer *buffer,
                       size_t length,
                       uint64_t offset,
                       void *token);

/*
 As `moneta_submit_read`, to write. A write that extends the file is done before this returns.
 */
int moneta_submit_write(struct moneta_queue *queue,
                        const struct moneta_file *file,
                        const struct moneta_buffer *buffer,
                        size_t length,
                        uint64_t offset,
                        void *token);

/*
 Returns 1 with a request that has ended, or 0 if none has.
 */
int moneta_poll(struct moneta_queue *queue, struct moneta_completion *completion);

/*
 Waits for a request to end and returns 1, or returns 0 if the queue is empty.
 */
int moneta_wait(struct moneta_queue *queue, struct moneta_completion *completion);

/*
 The cause and the remedy of this thread's last failure of a `moneta_flash_` call. It lasts until the next.
 */
const char *moneta_flash_error(void);

/*
 Takes a tenant's channel, and makes the tenant if it is new. `options` may be null.
 -ENOTCONN: no server is there. -EPERM: the server declined.
 */
int moneta_flash_attach(const char *socket,
                        const char *name,
                        const struct moneta_flash_options *options,
                        struct moneta_flash **flash);

/*
 Lets all work end, makes it durable, and frees `flash`, also if that fails. The tenant keeps its dies.
 */
int moneta_flash_close(struct moneta_flash *flash);

int moneta_flash_get_geometry(struct moneta_flash *flash, struct moneta_flash_geometry *geometry);

/*
 Reads bytes of one block, or of one range. -EIO: the flash has lost them.
 */
int moneta_flash_read(struct moneta_flash *flash, uint64_t address, void *data, size_t length);

/*
 Writes bytes of one block, or of one range. In a block they start on its next page, and their last page is filled up.
 */
int moneta_flash_write(struct moneta_flash *flash,
                       uint64_t address,
                       const void *data,
                       size_t length);

/*
 Starts a read. `data` must last until `moneta_flash_collect` has returned the token.
 */
int moneta_flash_submit_read(struct moneta_flash *flash,
                             uint64_t address,
                             void *data,
                             size_t length,
                             void *token);

/*
 Starts a write, of a copy of the data.
 */
int moneta_flash_submit_write(struct moneta_flash *flash,
                              uint64_t address,
                              const void *data,
                              size_t length,
                              void *token);

/*
 Returns 1 with the token of a request that has ended, and 0 or a negative errno as its result.
 It returns 0 if none has ended or, with `waits`, if there is none. Without `waits` it makes no system call.
 */
int moneta_flash_collect(struct moneta_flash *flash,
                         int waits,
                         void **token,
                         int *result);

/*
 Makes every write that has ended survive a power cut, and a crash of the host.
 */
int moneta_flash_flush(struct moneta_flash *flash);

/*
 Sets a value of the tenant's root record, atomically and durably.
 */
int moneta_flash_set_root(struct moneta_flash *flash,
                          const char *name,
                          const void *data,
                          size_t length);

/*
 Copies up to `length` bytes of such a value, and returns its whole length. -ENOENT: there is none.
 */
int moneta_flash_get_root(struct moneta_flash *flash, const char *name, void *data, size_t length);

/*
 Raw level. Reads any bytes of a page and its spare area.
 */
int moneta_flash_read_page(struct moneta_flash *flash,
                           uint32_t block,
                           uint32_t page,
                           uint32_t column,
                           void *data,
                           uint32_t length);

/*
 Raw level. Programs a page, with all or none of its spare area.
 */
int moneta_flash_program_page(struct moneta_flash *flash,
                              uint32_t block,
                              uint32_t page,
                              const void *data,
                              uint32_t length);

/*
 Raw level.
 */
int moneta_flash_erase(struct moneta_flash *flash, uint32_t block);

/*
 Raw and function levels. Returns the pages that a block has been given, and stores its erase count unless `erases` is null.
 -ENOENT: at the function level, it is not allocated.
 */
int moneta_flash_block_state(struct moneta_flash *flash,
                             uint32_t block,
                             uint32_t *erases);

/*
 Function level. Stores the number of an empty block of a channel, or of any if that is negative.
 Returns how many more can be allocated. -ENOSPC: none is free.
 */
int moneta_flash_allocate(struct moneta_flash *flash, int channel, uint32_t *block);

/*
 Function level. Frees a block, which is erased in the background.
 */
int moneta_flash_trim_block(struct moneta_flash *flash, uint32_t block);

/*
 Function level. Copies a block in use to the most worn free one of its die, if that has had at least `gap` more
 erases. Returns how many more, or 0 if nothing moved. The program then maps `to`, and trims `from`.
 */
int moneta_flash_level_wear(struct moneta_flash *flash,
                            uint32_t gap,
                            uint32_t *from,
                            uint32_t *to);

/*
 Function level. Keeps a share of the blocks unallocated, such as 0.25. -EINVAL: too many are allocated.
 */
int moneta_flash_set_spare(struct moneta_flash *flash,
                           double spare);

/*
 Policy level. Gives a range of whole pages a mapping ("page", "dftl", or "fast" to map blocks), a cleaning policy
 ("greedy" or "cost-benefit") and a spare share. A range that exists keeps its data.
 */
int moneta_flash_define(struct moneta_flash *flash,
                        uint64_t begin,
                        uint64_t end,
                        const char *mapping,
                        const char *cleaning,
                        double spare);

/*
 Policy level. The bytes then read as zeros, and cleaning need not keep them.
 */
int moneta_flash_trim(struct moneta_flash *flash, uint64_t address, size_t length);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* MONETA_H */
