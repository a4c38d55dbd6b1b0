/* The flash library's three levels, each as a tenant of its own.
 *
 *     moneta flash serve flash.img flash.sock --backend model &
 *     ./levels flash.sock
 *
 * A second run finds what the first one wrote.
 */
#include <errno.h>
#include <moneta.h>
#include <stdio.h>
#include <stdlib.h>

static const char greeting[] = "managed by the program";

static int check(int result) {
    if (result < 0) {
        fprintf(stderr, "levels: %s\n", moneta_flash_error());
        exit(1);
    }
    return result;
}

static void expect(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "levels: expected %s\n", what);
        exit(1);
    }
}

static moneta_flash *attach(const char *socket, const char *level, moneta_flash_geometry *geometry) {
    moneta_flash_options options = {.level = level};
    moneta_flash *flash;
    check(moneta_flash_attach(socket, level, &options, &flash));
    check(moneta_flash_get_geometry(flash, geometry));
    return flash;
}

/* A page with its spare area. */
static void raw_level(const char *socket) {
    moneta_flash_geometry geometry;
    moneta_flash *flash = attach(socket, "raw", &geometry);
    uint32_t length = geometry.page_bytes + geometry.spare_bytes, erases;
    char *page = calloc(1, length), last = 0;
    page[length - 1] = 7;
    check(moneta_flash_erase(flash, 3));
    check(moneta_flash_program_page(flash, 3, 0, page, length));
    expect(moneta_flash_program_page(flash, 3, 0, page, length) == -EINVAL, "a second program to fail");
    check(moneta_flash_read_page(flash, 3, 0, length - 1, &last, 1));
    expect(last == 7 && moneta_flash_block_state(flash, 3, &erases) == 1, "one page");
    expect(moneta_flash_trim_block(flash, 3) == -ENOTSUP, "another level's call to fail");
    printf("raw: block 3 has had %u erases\n", erases);
    free(page);
    check(moneta_flash_close(flash));
}

/* A new block each time, which the root record points to. */
static void function_level(const char *socket) {
    moneta_flash_geometry geometry;
    moneta_flash *flash = attach(socket, "function", &geometry);
    uint64_t block_bytes = (uint64_t)geometry.pages * geometry.page_bytes;
    uint32_t old, block, from, to;
    char text[sizeof greeting];
    int found = moneta_flash_get_root(flash, "block", &old, sizeof old) == sizeof old;

    check(moneta_flash_set_spare(flash, 0.25));
    int room = check(moneta_flash_allocate(flash, -1, &block));
    check(moneta_flash_write(flash, block * block_bytes, greeting, sizeof greeting));
    check(moneta_flash_flush(flash));
    check(moneta_flash_set_root(flash, "block", &block, sizeof block));
    if (found) {
        check(moneta_flash_read(flash, old * block_bytes, text, sizeof text));
        check(moneta_flash_trim_block(flash, old));
    }
    if (check(moneta_flash_level_wear(flash, 1, &from, &to)) > 0) {
        check(moneta_flash_flush(flash));
        check(moneta_flash_set_root(flash, "block", &to, sizeof to));
        check(moneta_flash_trim_block(flash, from));
    }
    printf("function: found \"%s\"; %d blocks are left\n", found ? text : "", room);
    check(moneta_flash_close(flash));
}

/* Two ranges, and requests in flight on both. */
static void policy_level(const char *socket) {
    moneta_flash_geometry geometry;
    moneta_flash *flash = attach(socket, "policy", &geometry);
    uint64_t second = 1 << 30;
    char text[2][sizeof greeting];
    void *token;
    int result;

    check(moneta_flash_define(flash, 0, 1 << 20, "page", "cost-benefit", 0.25));
    check(moneta_flash_define(flash, second, second + (1 << 20), "fast", "greedy", 0));
    for (int range = 0; range < 2; range++) {
        check(moneta_flash_submit_read(flash, range * second + 5, text[range], sizeof greeting, NULL));
        check(moneta_flash_submit_write(flash, range * second + 5, greeting, sizeof greeting, NULL));
    }
    while (check(moneta_flash_collect(flash, 1, &token, &result)))
        check(result);
    check(moneta_flash_trim(flash, second, 1 << 20));
    printf("policy: found \"%s\", and \"%s\" where it had trimmed\n", text[0], text[1]);
    check(moneta_flash_close(flash));
}

int main(int count, char **arguments) {
    if (count != 2) {
        fprintf(stderr, "usage: levels SOCKET\n");
        return 2;
    }
    raw_level(arguments[1]);
    function_level(arguments[1]);
    policy_level(arguments[1]);
    return 0;
}
