/* The interface between fieldgw and a WorldFIP card.
 *
 * Write one C file over the card maker's library that defines fieldgw_fip_library, and build
 * it as a shared object. The driver "fiplib" loads it. README.md beside this file has the steps.
 *
 * Threads: fieldgw makes all calls for one card from one thread, one at a time. They may
 * block. You may call the functions of struct fip_host from any thread, also from inside a
 * call, from the start of open until close returns. They never block and never call you.
 *
 * Memory: the setup and the host are valid until close returns. Every other pointer is valid
 * during its call only, in both directions.
 *
 * Times are nanoseconds of CLOCK_MONOTONIC. */
#ifndef FIELDGW_FIP_H
#define FIELDGW_FIP_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FIP_VERSION 1
#define FIP_NEVER INT64_MAX

enum fip_result {
	FIP_OK,
	FIP_BUSY,  /* no room now; the call is repeated after a millisecond */
	FIP_FAILED /* the card is closed and opened anew; return it through fip_host.fail */
};

/* What the card can do. `fieldgw check` refuses a config that needs more. */
enum fip_ability {
	FIP_STATION = 1 << 0,
	FIP_ARBITRATOR = 1 << 1,
	FIP_REQUESTS = 1 << 2,            /* it asks for aperiodic variables: request_variable */
	FIP_MESSAGES = 1 << 3,            /* it sends and receives messages: send_message */
	FIP_MESSAGE_SLOTS = 1 << 4,       /* also in slots of the table, and not only on request */
	FIP_HEARS_OTHERS = 1 << 5,        /* it reports messages for other stations */
	FIP_ACKNOWLEDGES_OTHERS = 1 << 6, /* it answers for other stations: acknowledge */
	FIP_REPORTS_SCANS = 1 << 7        /* it calls variable_sent */
};

struct fip_rate {
	uint32_t bitrate;
	uint32_t turnaround_ns, silence_ns; /* the card's fixed timings; 0 if they can be set */
};

struct fip_variable {
	uint16_t id;
	uint16_t size; /* of the value, without the MPS header and the status */
	bool produced; /* or else consumed */
	bool status;   /* a production status follows the value */
	bool periodic; /* the arbitrator's table scans it */
};

struct fip_scan {
	uint32_t microcycle; /* from 0 */
	uint16_t id;
	bool message; /* ID_MSG, and not ID_DAT */
};

/* A macrocycle. Each microcycle has its scans, then messages, then aperiodic variables. */
struct fip_table {
	int64_t microcycle_ns;
	int64_t message_end_ns, aperiodic_end_ns; /* from the start of the microcycle */
	uint32_t microcycles;
	uint32_t scan_count, polled_count;
	const struct fip_scan *scans; /* in their order on the bus */
	const uint16_t *polled;       /* these get ID_MSG in every message window, unasked */
	bool synchronous;             /* fill the rest of each microcycle with padding_id */
	uint16_t padding_id;
};

/* It has been checked against what the card can do. */
struct fip_setup {
	const char *device; /* the port's option `device`, which means what you like */
	uint32_t bitrate, turnaround_ns, silence_ns;
	uint32_t retries;     /* of an acknowledged message that gets no answer */
	uint32_t max_message; /* the longest on the bus, in bytes */
	uint8_t station;
	uint32_t variable_count, message_id_count;
	const struct fip_variable *variables;
	const uint16_t *message_ids;   /* the station's message slots */
	const struct fip_table *table; /* NULL unless the card is to be the bus arbitrator */
};

struct fip_value {
	uint16_t id, size;
	const uint8_t *data;
	/* If false, clear refreshment. If the variable has no status, stop answering it. */
	bool refreshed;
	/* At this time fieldgw writes the value again, as not refreshed. If the card has a
	 * production timer, set that too: it also works when this process has crashed. */
	int64_t fresh_until;
	uint32_t serial; /* for variable_sent */
};

struct fip_message {
	uint32_t src, dst; /* 24 bits: LSAP, station and segment */
	bool acknowledged;
	uint16_t size;
	const uint8_t *data;
	int64_t deadline; /* of one to send: take it back then, if the card can */
};

enum fip_outcome {
	FIP_SENT,          /* and acknowledged, if that was asked for */
	FIP_EXPIRED,       /* taken back at its deadline */
	FIP_REFUSED,       /* by a negative acknowledgement */
	FIP_UNACKNOWLEDGED /* no attempt was answered; it may have arrived */
};

/* What you report. Pass the host itself first. A time `at` of 0 means now. */
struct fip_host {
	/* At each scan of a consumed variable, changed or not. refreshed is false if its status
	 * lacks refreshment or significance. */
	void (*variable_received)(const struct fip_host *, uint16_t id, const uint8_t *data, uint16_t size, bool refreshed, int64_t at);
	/* The value with that serial has been scanned. */
	void (*variable_sent)(const struct fip_host *, uint16_t id, uint32_t serial);
	/* Once for each message of another station. */
	void (*message_received)(const struct fip_host *, const struct fip_message *, int64_t at);
	/* Once for each message that send_message took. No other is sent until then. */
	void (*message_done)(const struct fip_host *, enum fip_outcome);
	/* The frames on the bus since open, or any total that rises while the bus runs. Report it
	 * twice a second or more often. The port is down while it stands still. */
	void (*frames)(const struct fip_host *, uint64_t total);
	/* The input that was lost since open for one reason, such as "bad_fcs". */
	void (*dropped)(const struct fip_host *, const char *reason, uint64_t total);
	/* The card is lost. The port shows why. It returns FIP_FAILED. */
	enum fip_result (*fail)(const struct fip_host *, const char *why);
};

struct fip_library {
	uint32_t version;   /* FIP_VERSION */
	uint32_t abilities; /* of enum fip_ability */
	struct fip_rate rates[4];
	uint32_t max_variables, max_value, max_message; /* 0 is no limit of the card's own */

	/* Joins the bus, and sets *card for the other calls. Produced variables start as not
	 * refreshed. If it fails, it must undo its work, as close is not called. */
	enum fip_result (*open)(const struct fip_setup *, const struct fip_host *, void **card);
	/* Leaves the bus and ends your threads. At a stop, the process waits 250 ms for it. */
	void (*close)(void *card);
	/* Replaces the value of a produced variable. */
	enum fip_result (*write_variable)(void *card, const struct fip_value *);

	/* These may be NULL if the card lacks the ability. */
	enum fip_result (*request_variable)(void *card, uint16_t id, bool urgent);
	enum fip_result (*send_message)(void *card, const struct fip_message *);
	/* Replaces the stations whose messages the card acknowledges; at first, only its own.
	 * Station n is bit n % 8 of byte n / 8. */
	enum fip_result (*acknowledge)(void *card, const uint8_t stations[32]);
	/* Called every millisecond, for a library without callbacks. It may be NULL. */
	enum fip_result (*poll)(void *card);
};

__attribute__((visibility("default"))) extern const struct fip_library fieldgw_fip_library;

#ifdef __cplusplus
}
#endif

#endif
