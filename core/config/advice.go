package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/internal/text/typed"
)

// explainRefusal says in our words why the decoder has refused a text.
func explainRefusal(source string, refusal error) Problems {
	syntax, _ := errors.AsType[toml.ParseError](refusal)
	line, faults := syntax.Position.Line, readOutline(source, true).faults
	var own Problem
	switch name := quotedName.FindStringSubmatch(syntax.Message); {
	case name != nil && strings.Contains(syntax.Message, "already"):
		own.Message = fmt.Sprintf("%.80s is given a second time here; remove one of the two, or give this one another name", name[1])
	case len(faults) > 0 && faults[0].Line <= line+1:
		return faults
	case strings.Contains(syntax.Message, "control character") || strings.Contains(syntax.Message, "NULL"):
		own.Message = "the line holds an invisible control character; type it again"
	default:
		own.Message = "this line is not TOML; write a setting as key = value, a table as [name], and a comment after #"
	}
	own.Line = line
	return append(Problems{own}, slices.DeleteFunc(faults, func(p Problem) bool { return p.Line <= line })...)
}

var quotedName = regexp.MustCompile(`^Key '(.*)'`)

// shown gives typed text as it is, for the message is made safe as a whole.
func shown(text string) string {
	const longest = 60
	if text = strings.TrimSpace(text); text == "" {
		return "the end of the line"
	} else if utf8.RuneCountInString(text) > longest {
		return fmt.Sprintf("%.*s...", longest, text)
	}
	return text
}

// decoded returns what the decoder makes of one value, or nil.
func decoded(value string) any {
	var table map[string]any
	if _, err := toml.Decode("x="+value, &table); err != nil {
		return nil
	}
	return table["x"]
}

var commonValue = regexp.MustCompile(`^([1-9][0-9]{0,9}|0|0x[0-9A-Fa-f]{1,8}|true|false)$`)

func isValue(value string) bool {
	return commonValue.MatchString(value) || !gluedComment.MatchString(value) && decoded(value) != nil
}

var (
	gluedComment = regexp.MustCompile(`^[0-9A-Za-z]+#`)
	gluedRest    = regexp.MustCompile(`^#[^ \t\n,\]}]*`)
	commaDigits  = regexp.MustCompile(`^(,[0-9]+)+ ?\pL*[ \t]*[,}]`)
	beforeNote   = regexp.MustCompile(`^[^\n]*?([ \t]#|\n|$)`)
)

// meantLength extends a bare value past a comma or a # that its writer meant as a part of it.
func meantLength(rest string, length int, end string) int {
	value, after := rest[:length], rest[length:min(length+200, len(rest))]
	switch {
	case end == "" && (!isValue(strings.TrimSpace(value)) || strings.HasPrefix(after, ",")):
		return len(strings.TrimRight(beforeNote.FindString(rest), " \t#\n"))
	case end != "" && strings.TrimSpace(value) == value && len(gluedRest.FindString(after)) > 1:
		return length + len(gluedRest.FindString(after))
	case end == "}":
		return length + len(strings.TrimRight(commaDigits.FindString(after), " \t,}"))
	}
	return length
}

var (
	trailer   = regexp.MustCompile(`^(.*?)[ \t]*((;|[ \t]//).*|,)$`)
	bytePairs = regexp.MustCompile(`^[0-9A-Fa-f]{2}( [0-9A-Fa-f]{2})+$`)
)

func badValue(key, value, end string) string {
	found := "found " + shown(value) + "; "
	if m := trailer.FindStringSubmatch(value); m != nil && isValue(m[1]) {
		return afterStatement(m[2])
	}
	identifier, duration := typed.Identifier(value), typed.Duration(value)
	number := typed.Number(value)
	switch {
	case len(value) > 200:
	case lookAlikeHint(value) != "":
		return "this value cannot be read"
	case key == "length" && strings.Trim(value, "0123456789-") == "" && strings.Contains(value, "-"): // lengths are decimal
		return found + fmt.Sprintf("write %q", value)
	case bytePairs.MatchString(value):
		return found + fmt.Sprintf("write %q if these are bytes, or put commas between the entries of a list", value)
	case identifier != "" && duration != "":
		return found + identifier + " if it is hexadecimal, or " + duration + " if it is a time"
	case identifier != "" && strings.ContainsAny(value, "0123456789"):
		return found + identifier
	case identifier != "":
		return found + identifier + fmt.Sprintf(" if it is hexadecimal, or %q if it is a text", value)
	case typed.Bool(value) != "":
		return found + typed.Bool(value) + fmt.Sprintf(", or %q if it is a text", value)
	case duration != "" && number != "":
		return found + number + " if it is a number, or " + duration + " if it is a time"
	case number != "" && strings.Trim(value, "0123456789") == "":
		return found + "the number is too large"
	case number != "" && strings.HasSuffix(value, "B"):
		return found + fmt.Sprintf("write %q", value)
	case cmp.Or(duration, number, typed.Identifiers(value)) != "":
		return found + cmp.Or(duration, number, typed.Identifiers(value))
	case typed.Path(value) != "":
		return found + typed.Path(value) + ", in quotes"
	case value[0] == '=':
		return found + "write only one ="
	case end != "" && strings.ContainsAny(value, "= "):
		return found + "put a comma between two entries, and a text in quotes"
	case strings.Contains(value, ","):
		return found + "write a text in quotes, and a list in brackets, as [1, 2] or [\"a\", \"b\"]"
	case !strings.ContainsAny(value, `"'`):
		return found + fmt.Sprintf("a text needs quotes, so write %q", value)
	}
	return found + "write a number, true or false, or a text with a quote at both ends"
}

// cutByComment warns of a value such as 16#FF, of which TOML reads only the 16.
func cutByComment(value, after string) string {
	if !strings.HasPrefix(after, "#") {
		return ""
	}
	glued := gluedRest.FindString(after[:min(len(after), 80)])
	if len(glued) < 2 || strings.Trim(glued, "#_0123456789ABCDEFabcdefR") != "" {
		return ""
	}
	advice := cmp.Or(typed.Identifier(value+glued), fmt.Sprintf("write a frame in quotes, as %q", value+glued))
	return fmt.Sprintf("%s is read as %s, because # starts a comment; %s", value+glued, value, advice)
}

var (
	foundValue = regexp.MustCompile(`^found (a date|[^ ;]+);`)
	exponent   = regexp.MustCompile(`^[0-9]+[eE][0-9]+$`)
)

// asTyped puts a value back into a message as the file has it: 0x800, and not 2048.
func asTyped(message, value string) string {
	m := foundValue.FindStringSubmatch(message)
	if m == nil || value == "" || m[1] != "a date" && m[1] != fmt.Sprint(decoded(value)) {
		return message
	}
	if message = "found " + shown(value) + ";" + message[len(m[0]):]; exponent.MatchString(value) {
		message += fmt.Sprintf("; TOML takes the E for an exponent, so write 0x%s if it is hexadecimal", value)
	}
	return message
}

func afterStatement(rest string) string {
	switch rest = strings.TrimSpace(rest); {
	case rest == ";" || rest == ",":
		return fmt.Sprintf("remove the %s at the end of the line", rest)
	case strings.HasPrefix(rest, ";") || strings.HasPrefix(rest, "//"):
		return fmt.Sprintf("found %s; a comment starts with #", shown(rest))
	case strings.Contains(rest, "="):
		return fmt.Sprintf("found %s; give each setting a line of its own", shown(rest))
	case strings.HasPrefix(rest, ","):
		return `a list needs brackets, as ["a", "b"]`
	}
	return fmt.Sprintf("found %s where the line should end; remove it, or put # before it", shown(rest))
}

// badKey judges a key by what follows the part of it that TOML takes.
func badKey(name, after string) string {
	next, _ := utf8.DecodeRuneInString(after)
	if name != "" && !unicode.IsLetter(next) || name != "" && !isBare(rune(name[0])) {
		return ""
	}
	line, _, _ := strings.Cut(after, "\n")
	if unicode.IsLetter(next) {
		name += line[:strings.IndexAny(line+" ", " \t.=]")]
		return fmt.Sprintf(`a name with other letters than A to Z needs quotes; write "%s"`, shown(name))
	} else if strings.HasPrefix(line, ";") || strings.HasPrefix(line, "//") || strings.HasPrefix(line, "/*") {
		return fmt.Sprintf("found %s; a comment starts with #", shown(line))
	}
	if strings.HasPrefix(line, "```") {
		return "this line is Markdown, copied with an example; remove it"
	}
	return fmt.Sprintf("found %s where a key belongs", shown(line))
}

func noEqualsSign(key, rest string) string {
	if rest != "" && strings.ContainsAny(rest[:1], ",}") {
		return fmt.Sprintf("found %s without a key; a list needs brackets, as [0x100, 0x200]", shown(key))
	} else if strings.HasPrefix(rest, ":") {
		return fmt.Sprintf("found %s:; write = and not : after a key", shown(key))
	}
	return fmt.Sprintf("found %s; write a setting as key = value with no blank in the key, and a comment after #", shown(key+" "+rest))
}

func badHeader(line, rest, end string) string {
	if !strings.Contains(rest, end) {
		return fmt.Sprintf("found %s; the table's name lacks its closing %s", shown(line), end)
	}
	return fmt.Sprintf("found %s; write a table as [port.NAME], with letters, digits, _ and - in the name", shown(line))
}

func unclosedText(text, quote string) string {
	if strings.HasSuffix(strings.TrimSpace(text), `\"`) {
		return badEscape(text)
	}
	line, _, _ := strings.Cut(text, "\n")
	return fmt.Sprintf("found %s; the text lacks its closing %s", shown(line), quote)
}

func badEscape(text string) string {
	return fmt.Sprintf(`found %s, and \ has a special meaning in double quotes; %s`, shown(text), typed.Path(strings.Trim(text, `"`)))
}

var (
	headerLine  = regexp.MustCompile(`^\[+[A-Za-z_][^\n,=]*\][ \t]*(#|\n|$)`)
	settingLine = regexp.MustCompile(`^[A-Za-z_][\w.-]*[ \t]*=`)
)

// startsStatement reports whether a line within brackets looks like one outside them.
func startsStatement(rest, end string) bool {
	rest = rest[:min(len(rest), 200)]
	header := headerLine.FindString(rest)
	return header != "" && decoded(strings.TrimRight(header, "#")) == nil || end == "]" && settingLine.MatchString(rest)
}

// lookAlikeHint names the characters that come with text pasted from a document.
func lookAlikeHint(line string) string {
	switch code, _, _ := strings.Cut(line, "#"); {
	case strings.ContainsAny(code, "“”„‘’«»"):
		return `; the line has typographic quotes, and TOML needs plain ones (")`
	case strings.ContainsAny(code, "\u00A0\u200B\u202F\u3000\uFEFF"):
		return "; the line has a no-break, wide or zero-width space, and TOML needs a plain one"
	case strings.ContainsAny(code, "–—−"):
		return "; the line has a long dash, and TOML needs a plain one (-)"
	case strings.ContainsFunc(code, func(r rune) bool { return r >= '！' && r <= '～' }):
		return "; the line has full-width characters, and TOML needs plain ones"
	}
	return ""
}
