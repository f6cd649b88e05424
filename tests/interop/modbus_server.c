/* A libmodbus device with 200 addresses in each table, as device 1.
 *
 *   modbus_server tcp|SERIAL_PORT [TABLE ADDRESS VALUE]...
 *
 * It prints its loopback port (0 on a serial port) once it is ready.
 */
#include <arpa/inet.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <unistd.h>

enum { ADDRESSES = 200 };

static void preset(modbus_mapping_t *map, const char *table, int address, int value) {
    if (!strcmp(table, "coil")) map->tab_bits[address] = value;
    if (!strcmp(table, "discrete")) map->tab_input_bits[address] = value;
    if (!strcmp(table, "holding")) map->tab_registers[address] = value;
    if (!strcmp(table, "input")) map->tab_input_registers[address] = value;
}

static int answer(modbus_t *bus, modbus_mapping_t *map) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int size = modbus_receive(bus, request);
    return size > 0 ? modbus_reply(bus, request, size, map) : size;
}

static int serve_serial(const char *path, modbus_mapping_t *map) {
    modbus_t *bus = modbus_new_rtu(path, 19200, 'N', 8, 1);
    if (modbus_set_slave(bus, 1) || modbus_connect(bus)) return 1;
    puts("0");
    while (access(path, F_OK) == 0) answer(bus, map);
    return 0;
}

static int serve_tcp(modbus_mapping_t *map) {
    modbus_t *bus = modbus_new_tcp("127.0.0.1", 0);
    int listener = modbus_tcp_listen(bus, 8);
    struct sockaddr_in own;
    socklen_t length = sizeof own;
    if (listener < 0 || getsockname(listener, (struct sockaddr *)&own, &length)) return 1;
    printf("%d\n", ntohs(own.sin_port));

    fd_set open;
    FD_ZERO(&open);
    FD_SET(listener, &open);
    for (;;) {
        fd_set ready = open;
        if (select(FD_SETSIZE, &ready, NULL, NULL, NULL) < 0) return 1;
        for (int descriptor = 0; descriptor < FD_SETSIZE; descriptor++) {
            if (!FD_ISSET(descriptor, &ready)) continue;
            if (descriptor == listener) {
                int client = accept(listener, NULL, NULL);
                if (client >= 0) FD_SET(client, &open);
            } else if (modbus_set_socket(bus, descriptor), answer(bus, map) < 0) {
                close(descriptor);
                FD_CLR(descriptor, &open);
            }
        }
    }
}

int main(int count, char **words) {
    modbus_mapping_t *map = modbus_mapping_new(ADDRESSES, ADDRESSES, ADDRESSES, ADDRESSES);
    for (int k = 2; k + 2 < count; k += 3)
        preset(map, words[k], atoi(words[k + 1]), atoi(words[k + 2]));
    setvbuf(stdout, NULL, _IOLBF, 0);
    return strcmp(words[1], "tcp") ? serve_serial(words[1], map) : serve_tcp(map);
}
