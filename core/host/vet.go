package host

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// vet says why a plugin must not be run. As nobody else can then change it, what was
// hashed is also what starts.
func vet(path string, pin []byte) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	dir, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err != nil {
		return err
	}
	if info, err := os.Stat(target); err == nil && (!info.Mode().IsRegular() || info.Mode()&0o111 == 0) {
		return fmt.Errorf("%s is not an executable file; run chmod +x on it", path)
	}
	for _, own := range []string{target, filepath.Dir(target), dir} {
		if err := closedToOthers(own); err != nil {
			return err
		}
	}
	for _, below := range []string{filepath.Dir(target), dir} {
		for above := filepath.Dir(below); above != below; below, above = above, filepath.Dir(above) {
			if info, err := os.Stat(above); err == nil && info.Mode()&(0o002|fs.ModeSticky) == 0o002 {
				return fmt.Errorf("anyone can replace what is in %s; run chmod o-w on it", above)
			}
		}
	}
	if pin == nil {
		return nil
	}
	return matchesPin(target, pin)
}

func closedToOthers(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if info.Mode()&0o022 != 0 {
		return fmt.Errorf("others can write to %s; run chmod go-w on it", path)
	}
	if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != 0 && owner != os.Geteuid() {
		return fmt.Errorf("%s belongs to user %d, who can change it; it must belong to root or to the gateway's user", path, owner)
	}
	return nil
}

func matchesPin(path string, pin []byte) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	digest := sha256.New()
	if _, err := io.Copy(digest, file); err != nil {
		return err
	}
	if sum := digest.Sum(nil); !bytes.Equal(sum, pin) {
		return fmt.Errorf("the SHA-256 of %s is %x, and the config pins %x", path, sum, pin)
	}
	return nil
}
