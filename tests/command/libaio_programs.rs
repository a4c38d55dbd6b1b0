//! `libaio` in programs that end, err or collect in their own ways. Each exits with 0 on the host too.

use std::fs;

use crate::support::*;

const PRELUDE: &str = r#"
#include <errno.h>
#include <fcntl.h>
#include <libaio.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
#define CHECK(holds) if (!(holds)) { fprintf(stderr, "line %d: %s\n", __LINE__, #holds); _exit(1); }
#define COUNT 32
static io_context_t context;
static struct iocb blocks[COUNT], *list[COUNT];
static struct io_event events[COUNT];
static char *page(int byte) { return memset(aligned_alloc(4096, 4096), byte, 4096); }
static int start(int flags) {
    int fd = open("f", O_RDWR | O_CREAT | flags, 0600);
    for (int at = 0; at < COUNT; at++) {
        CHECK(pwrite(fd, page('o'), 4096, at * 4096) == 4096);
        io_prep_pwrite(list[at] = &blocks[at], fd, page('n'), 4096, at * 4096);
    }
    CHECK(io_setup(2 * COUNT, &context) == 0);
    return fd;
}
static void check_written(void) {
    int fd = open("f", O_RDONLY);
    for (char *data = page(0); read(fd, data, 4096) == 4096;) CHECK(data[0] == 'n' && data[4095] == 'n');
    close(fd);
}
"#;

fn run(backend: &str, source: &str) -> Paths {
    paths(&report(backend, source))
}

fn report(backend: &str, source: &str) -> serde_json::Value {
    let place = Place::formatted("64M");
    place.compile("program", &format!("{PRELUDE}{source}"), &["-laio", "-pthread"]);
    fs::create_dir(place.path("host")).unwrap();
    succeed(&mut place.command("sh", &["-c", "cd host && ../program"]));
    succeed(&mut place.run_on(backend, &["sh", "-c", "cd d && ../program"]));
    place.report()
}

#[test]
fn accepted_writes_are_made_however_the_process_ends() {
    let source = r#"
int main(void) {
    for (int way = 0; way < 3; way++) {
        if (!fork()) {
            start(O_DIRECT);
            /* This close must not take the first descriptor's grants. */
            int other = open("f", O_RDONLY);
            CHECK(read(other, page(0), 1) == 1 && close(other) == 0);
            CHECK(io_submit(context, COUNT, list) == COUNT);
            if (way == 0) exit(0);
            if (way == 1) _exit(0);
            raise(SIGKILL);
        }
        wait(NULL);
        check_written();
    }
}"#;
    assert!(matches!(run("rtl", source), (99, 128.., 0, 0)));
}

#[test]
fn without_o_direct_a_request_has_ended_when_it_is_submitted() {
    let source = r#"
int main(void) {
    start(0);
    CHECK(io_submit(context, COUNT, list) == COUNT);
    for (int at = 0; at < COUNT; at++) memset(blocks[at].u.c.buf, 'x', 4096);
    CHECK(io_getevents(context, 0, COUNT, events, &(struct timespec){0, 0}) == COUNT);
    check_written();
}"#;
    assert_eq!(run("rtl", source), (32, 64, 0, 0));
}

#[test]
fn bad_lists_blocks_and_buffers_get_the_kernels_errors() {
    let source = r#"
static long result(struct iocb block) {
    int accepted = io_submit(context, 1, (struct iocb *[]){&block});
    if (accepted == 1) CHECK(io_getevents(context, 1, 1, events, NULL) == 1);
    return accepted == 1 ? (long)events[0].res : accepted;
}
int main(void) {
    int fd = start(O_DIRECT);
    char *gone = mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct iocb block;
    io_prep_pread(&block, fd, gone, 8192, 0);
    CHECK(result(block) == 8192);
    CHECK(mprotect(gone, 8192, PROT_READ) == 0 && result(block) == -EFAULT);
    CHECK(munmap(gone, 8192) == 0 && result(block) == -EFAULT);
    io_prep_preadv(&block, fd, (void *)gone, 2, 0);
    CHECK(result(block) == -EFAULT);

    for (void **bad = (void *[]){(void *)-1, (void *)8, gone, NULL}; *bad; bad++) {
        CHECK(io_submit(context, 1, *bad) == -EFAULT);
        CHECK(io_submit(context, 1, (struct iocb *[]){*bad}) == -EFAULT);
        CHECK(io_submit(context, 2, (struct iocb *[]){list[0], *bad}) == 1);
        CHECK(io_getevents(context, 1, 1, events, NULL) == 1);
    }
    CHECK(io_submit(context, -1, list) == -EINVAL && io_submit(context, 0, NULL) == 0);
    block = blocks[1], block.u.c.__pad3 = 1;
    CHECK(result(block) == -EINVAL);
    block = blocks[1], io_set_eventfd(&block, fd);
    CHECK(result(block) == -EINVAL);
    io_set_eventfd(&block, epoll_create1(0));
    CHECK(result(block) == -EINVAL);
    CHECK(pread(fd, block.u.c.buf, 4096, 4096) == 4096 && *(char *)block.u.c.buf == 'o');
}"#;
    assert!(matches!(run("model", source), (2, 35, _, 0)));
}

#[test]
fn another_thread_gets_whole_blocks_and_signals_from_the_kernel() {
    let source = r#"
static struct iocb before[COUNT];
static void *collect(void *unused) {
    for (int got = 0; got < COUNT; got++) {
        while (syscall(SYS_io_getevents, context, 1, 1, events, NULL) != 1) {}
        struct iocb *block = events[0].obj;
        CHECK(events[0].res == 4096 && events[0].data == block);
        CHECK(!memcmp(block, &before[block - blocks], sizeof *block));
    }
    return unused;
}
int main(void) {
    start(O_DIRECT);
    int signal = eventfd(0, 0);
    for (int at = 0; at < COUNT; at++) io_set_eventfd(list[at], signal), list[at]->data = list[at];
    memcpy(before, blocks, sizeof blocks);
    for (int round = 0; round < 20; round++) {
        pthread_t collector;
        eventfd_t signals = 0, more;
        pthread_create(&collector, NULL, collect, NULL);
        CHECK(io_submit(context, 1, list) == 1 && io_submit(context, COUNT - 1, list + 1) == COUNT - 1);
        pthread_join(collector, NULL);
        while (signals < COUNT && !eventfd_read(signal, &more)) signals += more;
        CHECK(signals == COUNT);
        closefrom(signal + 1);
    }
    check_written();
}"#;
    assert_eq!(run("model", source), (32, 21 * 32, 0, 0));
}

#[test]
fn a_program_may_collect_by_function_and_by_system_call() {
    let source = r#"
int main(void) {
    start(O_DIRECT);
    CHECK(io_submit(context, COUNT, list) == COUNT);
    CHECK(io_getevents(context, 1, 1, events, NULL) == 1);
    CHECK(syscall(SYS_io_getevents, context, COUNT - 1, COUNT, events, &(struct timespec){60, 0}) == COUNT - 1);
    CHECK(syscall(SYS_io_getevents, context, 2, 1, events, NULL) == -1 && errno == EINVAL);
    CHECK(syscall(SYS_io_destroy, context) == 0 && io_submit(context, 1, list) == -EINVAL);
    check_written();
}"#;
    assert_eq!(run("model", source), (32, 64, 0, 0));
}

#[test]
fn requests_for_the_kernel_are_counted_under_their_reason() {
    let source = r#"
int main(void) {
    int fd = start(O_DIRECT);
    blocks[0].aio_rw_flags = 2; /* RWF_DSYNC */
    CHECK(io_submit(context, 2, list) == 2 && io_getevents(context, 2, 2, events, NULL) == 2);
    CHECK(fcntl(fd, F_SETFL, O_DIRECT | O_APPEND) == 0);
    CHECK(io_submit(context, 3, list + 1) == 3 && io_getevents(context, 3, 3, events, NULL) == 3);
}"#;
    let reasons = &report("model", source)["kernel_reasons"];
    assert_eq!((count(reasons, "flags"), count(reasons, "append")), (1, 3), "{reasons}");
}

#[test]
fn a_programs_own_function_of_the_same_name_is_left_alone() {
    let library = "double io_submit(const char *text, double by) { return *text * by; }
        long io_destroy(long a, long b, long c, long d, long e, long f, long g) { return a + f + g; }
        int is_right(void) { return io_submit(\"a\", 0.5) == 48.5 && io_destroy(1L << 40, 0, 0, 0, 0, 2, 3) == (1L << 40) + 5; }";
    let place = Place::formatted("16M");
    place.compile("libown.so", library, &["-shared", "-fPIC", "-O0"]);
    place.compile(
        "linked",
        "int is_right(void); int main(void) { return !is_right(); }",
        &["./libown.so"],
    );
    let loader = "#include <dlfcn.h>
        int main(void) { return !((int (*)(void))dlsym(dlopen(\"./libown.so\", RTLD_NOW), \"is_right\"))(); }";
    place.compile("loading", loader, &["-ldl"]);
    succeed(&mut place.run_on("model", &["sh", "-ec", "./linked; ./loading"]));
}
