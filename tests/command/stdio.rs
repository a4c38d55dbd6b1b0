//! glibc's streams on the direct path.

use std::fs;

use crate::support::*;

/// Seeded operations on a stream in each mode. It prints every result.
const STREAMS: &str = r#"
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
#include <wchar.h>
static char data[30000];
int main(int argc, char **argv) {
    if (argc < 2 || chdir(argv[1])) return 2;
    const char *modes[] = {"w", "r", "r+", "a", "a+", "w+", "rc"};
    for (int mode = 0; mode < 7; mode++) {
        FILE *file = fopen("f", modes[mode]);
        if (mode == 5) setvbuf(file, NULL, _IONBF, 0);
        for (int step = 0; step < 150; step++) {
            size_t length = rand() % (rand() % 3 ? 300 : sizeof data), moved = 0, sum = 0;
            int choice = rand() % 8;
            if (choice < 3) {
                for (size_t at = 0; at < length; at++) data[at] = rand();
                moved = fwrite(data, 1, length, file);
            } else if (choice < 6) {
                moved = fread(data, 1, length, file);
                for (size_t at = 0; at < moved; at++) sum = 31 * sum + data[at];
            }
            printf("%zu %zu %ld %d %d\n", moved, sum, ftell(file), feof(file), ferror(file));
            clearerr(file);
            fseek(file, choice == 6 ? (long)length : 0, choice == 6 ? SEEK_SET : choice == 7 ? SEEK_END : SEEK_CUR);
        }
        printf("%d\n", fclose(file));
    }
    FILE *wide = fopen("wide", "w");
    fwprintf(wide, L"%ls %d\n", L"wide", 1);
    /* It is flushed at exit. */
    return !freopen("out", "w", stdout) || printf("last words") < 0;
}
"#;

#[test]
fn streams_give_what_they_give_on_the_host_and_go_direct() {
    let place = Place::formatted("64M");
    let daemon = place.serve_with(&["--backend", "model"]);
    place.compile("streams", STREAMS, &[]);
    fs::create_dir(place.path("host")).unwrap();
    let host = succeed(&mut place.command("sh", &["-c", "./streams host"]));
    assert!(succeed(&mut place.run(&["./streams", "d"])) == host && host.lines().count() > 1000);
    assert!(matches!(paths(&place.report()), (200.., 200.., 0, 0)), "{}", place.report());
    succeed(&mut place.command("diff", &["-r", "host", "d"]));
    daemon.stop();
}

#[test]
fn a_stream_on_a_full_array_reports_the_error_and_how_far_it_got() {
    let source = r#"
#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
static char data[8 << 20];
int main(void) {
    FILE *file = fopen("d/f", "w");
    size_t written = fwrite(data, 1, sizeof data, file);
    struct stat about;
    return !(errno == ENOSPC && ferror(file) && !stat("d/f", &about) && written > 0 && written == (size_t)about.st_size);
}"#;
    let place = Place::formatted("4M");
    place.compile("fill", source, &[]);
    succeed(&mut place.run_on("model", &["./fill"]));
}

#[test]
fn sanitized_programs_run_on_the_direct_path_and_still_find_faults() {
    let source = r#"
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>
int main(int argc, char **argv) {
    char *data = calloc(1, 4096);
    int fd = open("d/f", O_CREAT | O_RDWR, 0600);
    int failed = pwrite(fd, data, 4096, 0) != 4096 || pread(fd, data, 4096, 0) != 4096 || data[4094 + argc];
    free(data);
    return failed;
}"#;
    let place = Place::formatted("16M");
    place.compile("checked", source, &["-fsanitize=address"]);
    // A program's own options replace those that `run` sets.
    for line in [&["./checked"][..], &["env", "ASAN_OPTIONS=detect_leaks=0", "./checked"]] {
        succeed(&mut place.run_on("model", line));
        assert_eq!(paths(&place.report()), (1, 1, 0, 0));
    }
    refuse(&mut place.run_on("model", &["./checked", "beyond"]), &["heap-buffer-overflow"]);
}

#[test]
fn thread_sanitizer_finds_the_programs_races_and_none_in_the_library() {
    let source = r#"
#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>
static int fd, races, shared;
static void *work(void *slot) {
    char data[512] = {1};
    if (races) shared++;
    for (int i = 0; i < 200; i++) if (pwrite(fd, data, 512, 512 * (long)slot) != 512) _exit(1);
    return NULL;
}
int main(int argc, char **argv) {
    pthread_t threads[2];
    races = argc > 1;
    fd = open("d/f", O_CREAT | O_RDWR, 0600);
    for (long i = 0; i < 2; i++) pthread_create(&threads[i], NULL, work, (void *)i);
    for (long i = 0; i < 2; i++) pthread_join(threads[i], NULL);
}"#;
    let place = Place::formatted("16M");
    place.compile("checked", source, &["-fsanitize=thread"]);
    // It cannot cope with as much address randomisation as recent kernels use.
    succeed(&mut place.run_on("model", &["setarch", "-R", "./checked"]));
    assert_eq!(paths(&place.report()), (0, 400, 0, 0));
    let mut racing = place.run_on("model", &["setarch", "-R", "./checked", "race"]);
    refuse(racing.env("TSAN_OPTIONS", "exitcode=1"), &["data race"]);
}
