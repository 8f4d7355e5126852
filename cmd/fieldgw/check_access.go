package main

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/config"
)

const serviceUser, serviceFolder = "fieldgw", "/etc/fieldgw"

// unreadableFiles warns of the files of a config that root can read and the service's user
// cannot. It says nothing where there is no such user, or to anyone but root.
func unreadableFiles(path, name string) (warnings config.Problems) {
	account, err := user.Lookup(name)
	if err != nil || os.Geteuid() != 0 {
		return nil
	}
	document, err := config.ReadDocument(path)
	if err != nil {
		return nil
	}
	warn := func(keys []string, file string) {
		at := document.With(nil, keys...)
		switch {
		case document.Dir == serviceFolder && hiddenFromService(file):
			at.Warnf("", "the service cannot see %s; move it to %s", file, serviceFolder)
		case !deniedTo(account, file):
		case deniedTo(account, filepath.Dir(file)):
			at.Warnf("", "the service runs as the user %s, who cannot open the folder of %s; for the service, move it to %s", name, file, serviceFolder)
		default:
			at.Warnf("", "the service runs as the user %s, who cannot read %s; run: sudo chown %[1]s: %[3]s", name, file, shellWord(file))
		}
		warnings = append(warnings, at.Problems()...)
	}
	if document.Dir == serviceFolder {
		warn(nil, filepath.Join(document.Dir, filepath.Base(path)))
	}
	var walk func(keys []string, table map[string]any)
	walk = func(keys []string, table map[string]any) {
		for _, key := range slices.Sorted(maps.Keys(table)) {
			switch value := table[key].(type) {
			case map[string]any:
				walk(append(slices.Clone(keys), key), value)
			case string:
				if !filepath.IsAbs(value) {
					value = filepath.Join(document.Dir, value)
				}
				if info, err := os.Stat(value); err == nil && info.Mode().IsRegular() && namesAFile(key) {
					warn(append(slices.Clone(keys), key), value)
				}
			}
		}
	}
	walk(nil, document.Values)
	return warnings
}

func namesAFile(key string) bool {
	return strings.HasSuffix(key, "file") || key == "gsd" || key == "register_list"
}

// hiddenFromService follows ProtectHome and PrivateTmp in the service's unit.
func hiddenFromService(file string) bool {
	return slices.ContainsFunc([]string{"/home/", "/root/", "/tmp/", "/var/tmp/"}, func(folder string) bool { return strings.HasPrefix(file, folder) })
}

// deniedTo asks the kernel, so that groups and access lists count. One thread takes the
// user's identity for files, and ends with its goroutine.
func deniedTo(account *user.User, file string) bool {
	uid, _ := strconv.Atoi(account.Uid) // on Linux these are numbers
	gid, _ := strconv.Atoi(account.Gid)
	names, _ := account.GroupIds()
	groups := []int{gid}
	for _, name := range names {
		if id, err := strconv.Atoi(name); err == nil {
			groups = append(groups, id)
		}
	}
	denied := make(chan bool)
	go func() {
		runtime.LockOSThread()
		_, _, _ = unix.Setgroups(groups), unix.Setfsgid(gid), unix.Setfsuid(uid) // if they fail, root's answer stands
		descriptor, err := unix.Open(file, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err == nil {
			_ = unix.Close(descriptor)
		}
		denied <- errors.Is(err, fs.ErrPermission)
	}()
	return <-denied
}
