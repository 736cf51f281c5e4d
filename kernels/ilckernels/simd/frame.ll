; What goes round every program on the CPU. writer.py fills in the words that start with a dollar.

; Its values; the length of a row, or 0 if it is read in place; which row each point has, behind a
; block that matches none; and room for the rows of one block, with a point in each lane.
%Table = type { ptr, i64, ptr, ptr }

; Copy each point's row of a table to its lane, unless the last block had the same rows.
define internal void @gather(ptr %table.at, i64 %block) noinline {
start:
  %table = load %Table, ptr %table.at
  %values = extractvalue %Table %table, 0
  %length = extractvalue %Table %table, 1
  %rows = extractvalue %Table %table, 2
  %lanes = extractvalue %Table %table, 3
  %old.at = getelementptr $I, ptr %rows, i64 %block
  %new.at = getelementptr $I, ptr %old.at, i64 1
  %old = load $I, ptr %old.at, align 8
  %new = load $I, ptr %new.at, align 8
  %changes = icmp ne $I %old, %new
  %bits = bitcast $M %changes to i$W
  %differs = icmp ne i$W %bits, 0
  %length.first = insertelement $I poison, i64 %length, i32 0
  %lengths = shufflevector $I %length.first, $I poison, $H zeroinitializer
  %offsets = mul $I %new, %lengths
  %starts = getelementptr double, ptr %values, $I %offsets
  br i1 %differs, label %test, label %end
test:
  %k = phi i64 [0, %start], [%next, %copy]
  %goes = icmp slt i64 %k, %length
  br i1 %goes, label %copy, label %end
copy:
  %from = getelementptr double, <$W x ptr> %starts, i64 %k
  %row = call $R @llvm.masked.gather(<$W x ptr> %from, i32 8, $M splat (i1 true), $R poison)
  %to = getelementptr $R, ptr %lanes, i64 %k
  store $R %row, ptr %to, align 8
  %next = add i64 %k, 1
  br label %test, !llvm.loop !0
end:
  ret void
}

; The output is (blocks, outputs, lanes).
define void @kernel(i64 %blocks, i64 %outputs, i64 %table.count, ptr noalias %output,
                    ptr noalias %counts, ptr noalias %heap, ptr noalias %tables) {
start:
  ; This aligns the whole frame, so that no spilled register straddles two cache lines.
  %mode = alloca i32, align 64
$ARRAYS
$SET_MODE
  br label %block.test
block.test:
  %block = phi i64 [0, %start], [%block.next, %block.again]
  %block.goes = icmp slt i64 %block, %blocks
  br i1 %block.goes, label %table.test, label %end
table.test:
  %table = phi i64 [0, %block.test], [%table.next, %table.copy]
  %table.goes = icmp slt i64 %table, %table.count
  br i1 %table.goes, label %table.copy, label %block.body
table.copy:
  %table.at = getelementptr %Table, ptr %tables, i64 %table
  call void @gather(ptr %table.at, i64 %block)
  %table.next = add i64 %table, 1
  br label %table.test, !llvm.loop !0
block.body:
  %block.row = mul i64 %block, %outputs
  %block.output = getelementptr $R, ptr %output, i64 %block.row
$BODY
  br label %block.again
block.again:
  %block.next = add i64 %block, 1
  br label %block.test, !llvm.loop !0
end:
$UNSET_MODE
  ret void
}

; Unrolling a loop costs LLVM more time than it saves.
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}
